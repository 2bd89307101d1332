"""Held-out losses, kept on disk, and the search for a peer's best rate."""

import collections
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.networks import peers
from benchmarks.networks.task import Factory, Task, held_out_loss, iterates
from optax_polyak._experiments.results import Results

SEEDS = (0, 1)
GRID = 10**0.5


class Score(NamedTuple):
    losses: tuple[float, ...]
    rate: float

    @property
    def loss(self) -> float:
        return float(np.mean(self.losses))


class Scores:
    """Of one task. A run is made once: delete the task's file to make it again."""

    def __init__(self, name: str, make: Callable[[], Task], out: Path):
        self.task = make()
        settings = {"steps": self.task.steps, "batch_size": self.task.batch_size}
        self.results = Results(out / "networks", re.sub(r"\W+", "-", name), settings)

    def at(
        self,
        method: str,
        factory: Factory,
        rate: float,
        length: float = 1,
        seeds: Sequence[int] = SEEDS,
    ) -> Score:
        steps = round(length * self.task.steps)

        def run(seed: int) -> dict[str, float]:
            run = iterates(self.task, factory, steps, rate, seed)
            return {"loss": held_out_loss(self.task, *collections.deque(run, 1)[0])}

        setting = f"{steps} steps at {rate:.2e}"
        runs = (functools.partial(run, seed) for seed in seeds)
        saved = map(functools.partial(self.results.curve, method, setting), seeds, runs)
        return Score(tuple(np.inf if s["loss"] is None else s["loss"] for s in saved), rate)

    def tuned(self, method: str, factory: Factory, rate: float, length: float = 1) -> Score:
        """Walks a half-decade grid from `rate` until both neighbours are worse."""
        while True:
            rates = rate, rate / GRID, rate * GRID
            scores = [self.at(method, factory, rate, length) for rate in rates]
            best = min(scores, key=lambda score: (score.loss, score.rate))
            if best.rate == rate:
                return best
            rate = best.rate

    def of_peers(self) -> dict[str, Score]:
        first = 0.1 if self.task.pretrained else 1.0
        adam = self.tuned("Adam", peers.adam, 0.01 * first)
        return {
            "Adam, ½ the steps": self.tuned("Adam", peers.adam, adam.rate, 0.5),
            "Adam": adam,
            "Adam, 2× the steps": self.tuned("Adam", peers.adam, adam.rate, 2),
            "Muon at 0.02": self.at("Muon", peers.muon, 0.02),
            "Muon": self.tuned("Muon", peers.muon, 0.02 * first),
            "Prodigy": self.at("Prodigy", peers.prodigy, 1.0),
            "Schedule-Free": self.tuned("Schedule-Free", peers.schedule_free, adam.rate),
        }
