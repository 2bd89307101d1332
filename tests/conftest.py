import os
from pathlib import Path

import jax
import pytest

# Compilation is most of this suite's time. Subprocesses, among them the notebooks, the
# command and the sharded runs, keep XLA's defaults.
jax.config.update("jax_disable_most_optimizations", "POLYAK_OPTIMIZE" not in os.environ)

ROOT = Path(__file__).parents[1]


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def real_data():
    folder = Path(os.environ.get("POLYAK_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "w8a.bz2").exists():
        pytest.skip("needs the real data sets: set POLYAK_DATA to their folder")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """A process can map only so many executables."""
    yield
    jax.clear_caches()
