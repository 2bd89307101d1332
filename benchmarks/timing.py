"""Timing on a noisy machine: rivals take turns, and compilation is timed apart."""

import re
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np


def seconds(fn: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(fn())
    return time.perf_counter() - start


def race(rivals: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each rival's median time, after one warm-up, in a new order every round."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    rng = np.random.default_rng(0)
    for _ in range(rounds + 1):
        for name in rng.permutation(list(rivals)):
            times[name].append(seconds(rivals[name]))
    return {name: float(np.median(found[1:])) for name, found in times.items()}


class Compiled(NamedTuple):
    fn: Any
    seconds: float

    @property
    def megabytes(self) -> float:
        """XLA's peak: arguments, results and scratch space."""
        sizes = self.fn.memory_analysis()
        held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
        return (held - sizes.alias_size_in_bytes + sizes.temp_size_in_bytes) / 1e6

    def copies(self, shape: tuple[int, ...]) -> int:
        """Copy instructions of this shape in the optimized HLO, on all branches."""
        pattern = rf"= f32\[{','.join(map(str, shape))}\]\S* copy\("
        return len(re.findall(pattern, self.fn.as_text()))


def compile_timed(jitted: Any, *arguments: Any) -> Compiled:
    start = time.perf_counter()
    return Compiled(jitted.lower(*arguments).compile(), time.perf_counter() - start)
