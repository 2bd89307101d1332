"""Speed and memory, each beside its peers in the same run."""

import os
import platform
from importlib.metadata import version

from benchmarks import compilation, solvers, steps
from benchmarks.options import parse_folders

if __name__ == "__main__":
    data, _ = parse_folders(__doc__)
    versions = (f"{name} {version(name)}" for name in ("jax", "optax", "scikit-learn"))
    print(f"{os.cpu_count()} {platform.machine()} cores; {', '.join(versions)}\n")
    print(steps.networks(), flush=True)
    print(compilation.compilation(), flush=True)
    print(steps.searches(data), flush=True)
    print(solvers.against_scikit_learn(data), flush=True)
    print(solvers.raw_tables(data), flush=True)
    print(solvers.first_call(), flush=True)
    print(solvers.scaling())
