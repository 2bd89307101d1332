"""Installations outside the checkout. As in Colab, none may replace a JAX that is there."""

import os
import subprocess
import tomllib
import venv

import nbformat
import pytest

import optax_polyak as polyak
from tests.docs.notebooks import PATHS
from tests.docs.recipes import ROOT, python_blocks

pytestmark = pytest.mark.skipif(
    "POLYAK_INSTALL" not in os.environ, reason="downloads packages: run make test-install"
)
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
CORE, EXTRA = (
    [bound.replace(">=", "==") for bound in bounds]
    for bounds in (PROJECT["dependencies"], PROJECT["optional-dependencies"]["experiments"])
)


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    venv.create(folder := tmp_path_factory.mktemp("oldest"), with_pip=True)

    def call(*arguments):
        command = [folder / "bin" / "python", *arguments]
        return subprocess.check_output(command, text=True, cwd=folder)

    call("-m", "pip", "install", "--quiet", *CORE)
    return call


def installed(python):
    return set(python("-m", "pip", "freeze").split())


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readmes_examples_run(python, source, tmp_path):
    """The git URL installs the last commit."""
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        python("-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (target,) = tmp_path.glob("*.whl")
    python("-m", "pip", "install", "--quiet", target)
    blocks = [code for _, code in python_blocks(ROOT / "README.md")]
    output = python("-c", "".join(blocks) + "print(result.status, polyak.__version__)")
    python("-m", "pip", "uninstall", "--quiet", "--yes", PROJECT["name"])
    assert output.split() == ["converged", polyak.__version__]


def test_a_notebooks_first_cell_keeps_the_oldest_jax(python):
    for path in PATHS:
        cell = nbformat.read(path, as_version=4).cells[0].source
        python("-c", f"import os; os.chdir({str(path.parent)!r})\n{cell}")
        assert installed(python) >= {*CORE}, path.name
    python("-c", "import flax.linen, matplotlib.pyplot, optax_polyak, sklearn")


def test_the_extra_keeps_the_oldest_versions_and_runs_on_them(python):
    python("-m", "pip", "install", "--quiet", *CORE, *EXTRA)
    before = installed(python)
    python("-m", "pip", "install", "--quiet", f"{ROOT}[experiments]")
    assert before >= {*CORE}
    assert not {line for line in before - installed(python) if "==" in line}
    code = """
import numpy as np
from optax_polyak._experiments.cli import main
images, labels = np.zeros((128, 32, 32, 3), np.uint8), np.arange(128) % 10
for name in ("cifar10", "cifar100"):
    np.savez(name, x_train=images, y_train=labels, x_test=images, y_test=labels)
assert main("compare --epochs 1 --methods adasls,auto_svrg".split()) == 0
assert main("reproduce cifar --epochs 1 --seeds 1 --width 1".split()) == 0
"""
    assert "AdaSPS" in python("-c", code)
