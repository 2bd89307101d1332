"""The notebooks run, draw, and show what their prose says."""

import ast
import importlib.metadata
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import nbformat
import numpy as np
import pytest

from tests.docs.notebooks import PATHS, write_cifar, write_upload_dialog
from tests.docs.recipes import ROOT

CLAIMS = {
    "1_quick_start": "final_loss < 1.1 * result.history.loss[-1] < 0.08",
    "2_why_sps_stalls": (
        "gaps[SHARED, 'AdaSPS'][30] < 1e-6 * gaps[SHARED, 'DecSPS'][30]"
        " and gaps[OWN, 'SPS'][-1] > 50 * gaps[OWN, 'AdaSPS'][-1]"
        " and gaps[OWN, 'SLS'][-1] > 50 * gaps[OWN, 'AdaSLS'][-1]"
        " and np.isclose(eta, trials[-1] / 2)"
        " and gaps['the default'][-1] < 0.01 * min(gaps[\"the paper's rule\"])"
    ),
    "3_variance_reduction": (
        "gaps['auto_svrg'][-1] < gaps['svrg(1.0)'][-1]"
        " and gaps['Adam in loopless_svrg'][-1] < 0.01 * gaps['Adam'][-1]"
    ),
    "4_flax_network": "losses['auto_adamw'][-1] < min(losses['adam(0.1)'][-1], 0.08)",
    "5_sweeps": (
        "fits.converged.all() and path[best].any() and not path[0].any()"
        " and np.allclose(own_path[:15], path[:15] * X.std(axis=0), atol=0.01)"
    ),
    "6_your_own_rule": (
        "curves['our rule'][0][-1] < 1e-3 and curves['our rule'][2][-1] == 20 * 1792 / n"
        " and 19 < curves['adasvrls'][2][-1] < 30 and not curves['adasvrps'][2].any()"
    ),
    "7_cifar": (
        "curves['AdaSPS (DL)'][0, -1] < 0.5 * curves['AdaSPS (DL)'][0, 0]"
        " and augmented(x_train[:2], np.random.default_rng(0)).shape == (2, 32, 32, 3)"
    ),
}


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_runs(path, tmp_path):
    rng = np.random.default_rng(0)
    labels, colours = rng.integers(10, size=250), rng.integers(200, size=(10, 1, 1, 3))
    images = colours[labels] + rng.integers(50, size=(250, 32, 32, 3))
    write_cifar(tmp_path, np.r_[images, images], np.r_[labels, labels], images, labels)
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.get("outputs", []).clear()
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    nbformat.write(notebook, copy := tmp_path / path.name)
    # Unless the package is installed, the first cell gets it as it would in Colab.
    write_upload_dialog(tmp_path, os.environ.get("POLYAK_WHEEL", "never-asked-for.whl"))
    run = "from nbclient.cli import main; main()"
    command = [sys.executable, "-c", run, "--inplace", "--timeout=300", copy]
    subprocess.run(command, check=True, cwd=tmp_path)
    assert '"image/png"' in copy.read_text("utf-8")


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_it_can_be_read_without_running(path):
    text = path.read_text("utf-8")
    assert '"image/png"' in text
    assert len(text) < 80_000
    assert not re.search(r'"(stderr|error)"|site-packages', text)


def pretend_installed(monkeypatch, versions):
    found = [types.SimpleNamespace(name=k, version=v) for k, v in versions.items()]
    monkeypatch.setattr(importlib.metadata, "distributions", lambda: found)


@pytest.mark.parametrize(
    ("jax", "flax", "is_too_old"),
    [("0.11.1", "0.11.2", True), ("0.11.1", "0.12.12", False), ("0.7.2", "0.11.2", False)],
)
def test_the_first_cell_upgrades_a_flax_too_old_for_jax(jax, flax, is_too_old, monkeypatch):
    calls, others = [], dict.fromkeys(["optax_polyak", "matplotlib", "scikit-learn"], "1")
    monkeypatch.setattr(subprocess, "check_call", lambda command: calls.append(command[5:]))
    pretend_installed(monkeypatch, {"jax": jax, "flax": flax, **others})
    exec(nbformat.read(PATHS[3], 4).cells[0].source, {})
    assert calls == [["flax>=0.12.12", f"jax=={jax}"]] * is_too_old


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_the_first_cell_installs_what_is_used_and_keeps_jax(path, monkeypatch, tmp_path):
    first, *rest = (c.source for c in nbformat.read(path, 4).cells if c.cell_type == "code")
    calls = []
    monkeypatch.setattr(subprocess, "check_call", calls.append)
    exec(first, {})
    assert not calls
    pretend_installed(monkeypatch, {"jax": "0.10.2"})
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RuntimeError, match="in a clone of optax_polyak, or set SOURCE"):
        exec(first, {})
    exec(first.replace('SOURCE = ""', 'SOURCE = "my.whl"'), {})
    monkeypatch.chdir(path.parent)
    exec(first, {})
    assert str(ROOT) in calls[1]
    used = {
        (getattr(node, "module", None) or node.names[0].name).partition(".")[0]
        for node in ast.walk(ast.parse("\n".join(rest)))
        if isinstance(node, ast.Import | ast.ImportFrom)
    } - {"jax", "numpy", "optax", "optax_polyak", *sys.stdlib_module_names}
    wanted = {name.replace("sklearn", "scikit-learn") for name in used}
    assert {*calls[0][5:]} == {*wanted, "my.whl", "jax==0.10.2"}


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_in_colab_the_first_cell_asks_for_the_wheel(path, monkeypatch, tmp_path):
    first, calls = nbformat.read(path, 4).cells[0].source, []
    uploads = iter([{"notes.txt": b""}, {"a-1-py3-none-any (2).whl": b"content"}])
    colab = types.SimpleNamespace(files=types.SimpleNamespace(upload=uploads.__next__))
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    monkeypatch.setattr(subprocess, "check_call", calls.append)
    monkeypatch.chdir(tmp_path)
    pretend_installed(monkeypatch, {"jax": "0.10.2"})
    with pytest.raises(RuntimeError, match="No wheel was uploaded"):
        exec(first, {})
    exec(first, {})
    (wheel,) = (Path(name) for name in calls[0] if name.endswith(".whl"))
    assert (wheel.name, wheel.read_bytes()) == ("a-1-py3-none-any.whl", b"content")
