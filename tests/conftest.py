import gc
import os
from pathlib import Path

import jax
import pytest

# Compilation is most of this suite's time, so the tests ask for quickly generated machine
# code. XLA's own passes stay as users have them, and POLYAK_OPTIMIZE=1 restores the rest.
# Subprocesses inherit the environment.
if "POLYAK_OPTIMIZE" not in os.environ:
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(200_000, 20, 100)  # tracing makes many small objects

ROOT = Path(__file__).parents[1]
# These start other processes, or compile large programs.
SLOW = (
    *("contract/test_devices", "contract/test_accelerators", "docs/test_notebooks"),
    *("experiments/", "heuristics/auto_adamw/", "minimize/tracing/"),
    *("minimize/test_status", "minimize/test_sweeps", "minimize/test_stopping"),
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker(pytest.mark.slow)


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
