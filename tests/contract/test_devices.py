"""Simulated devices, and two real processes on loopback, agree with one device."""

import functools
import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

from tests.contract import devices_worker as worker
from tests.docs.recipes import ROOT, execute

pytestmark = pytest.mark.usefixtures("x64")


def launch(*commands):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", worker.__name__, *map(str, arguments)],
            cwd=ROOT,
            env=environment | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for arguments in commands
    ]
    try:
        outputs = [process.communicate(timeout=500)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0, output
    return [json.loads(text.partition("RESULT")[2].splitlines()[0]) for text in outputs]


@functools.cache
def alone(name):
    mesh = worker.mesh_of((1, 1))
    if name in ("minimize", "network"):
        return getattr(worker, name)(mesh)
    return worker.train(name, mesh, P(), P())


def assert_agrees(found):
    for name, params in found.items():
        np.testing.assert_allclose(params, alone(name), rtol=1e-8, err_msg=name)


def test_one_process():
    (found,) = launch(["one_process"])
    assert_agrees(found["automatic"])
    assert_agrees(found["explicit"])
    assert_agrees(found["explicit, with no mesh set"])
    np.testing.assert_allclose(found["below the bound"], -np.ones((2, 8)), 1e-6)
    for work, received, keeps_shardings in found["shares of the work"]:
        assert (work < 1 / 4, received < 1, keeps_shardings) == (True,) * 3
    a, b = worker.PROBLEM.data
    ridge = (a * b).mean(0) / (a.mean(0) + 1)
    np.testing.assert_allclose(
        found["small fits"], [worker.PROBLEM.loss(ridge) + ridge @ ridge / 2] * 3, 1e-9
    )
    assert found["shard_map"] == found["shard_map"][:1] * 8
    jax.config.update("jax_enable_x64", False)
    np.testing.assert_allclose(found["shard_map"][0], execute("Sharding").params, atol=1e-3)


def test_device_axes():
    (found,) = launch(["device_axes"])
    assert max(found.pop("sums")) < 1e-6
    for error, gathers in found.pop("chunks"):
        assert (error < 1e-12, gathers) == (True, False)
    for name, (between_replicas, error, separate_error, refusal) in found.items():
        assert (between_replicas, max(error, separate_error) < 1e-6) == (0, True), name
        assert "axis_name" in refusal, name


def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    first, second = launch(*(["two_processes", port, rank] for rank in range(2)))
    assert first == second
    assert_agrees(first)
