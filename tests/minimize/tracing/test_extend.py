"""The paper's methods do not depend on `jax.extend`, which JAX may change at any time."""

import subprocess
import sys

import jax
import jax.extend.core
import numpy as np
import pytest

import optax_polyak as polyak
from tests.docs.recipes import ROOT
from tests.problems import Quadratic

PROBLEM = Quadratic()
WITHOUT_IT = """
import sys, jax, optax, chex
vars(jax).pop("extend", None)
sys.modules["jax.extend"] = sys.modules["jax.extend.core"] = None
from tests.catalogue import build
from tests.problems import Quadratic, draw, run
for name in ("adasps+paper", "adasls+paper", "adasvrps", "adasvrls"):
    print(Quadratic().gap(run(build(name), Quadratic(), draw(12, 100)).iterates[-1]))
"""


def test_the_package_imports_and_jitted_steps_converge_without_it():
    output = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_IT], cwd=ROOT, text=True
    )
    gaps = np.array(output.split(), float)
    assert (gaps < 0.02 * PROBLEM.gap(PROBLEM.start)).tolist() == [True] * 4


def test_minimize_names_what_is_missing(monkeypatch):
    monkeypatch.delattr(jax.extend.core, "Literal")
    with pytest.raises(ImportError, match=r"jax\.extend\.core\.Literal.*upgrade"):
        polyak.minimize(PROBLEM.jax_loss, PROBLEM.start, PROBLEM.data)
