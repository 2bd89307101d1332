"""Scores of runs, kept on disk, and the search for a peer's best setting."""

import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.networks import catalogue, peers
from benchmarks.networks.training import Factory, Setting, final_score
from optax_polyak._experiments.results import Results

_SEARCH_SEEDS = (0, 1)
_GRID = 10**0.5
# Of rate × decay × steps, which is about the logarithm of how far decay shrinks a weight.
_TOTAL_DECAYS = (0.3, 3, 30)


class Score(NamedTuple):
    losses: tuple[float, ...]
    setting: Setting

    @property
    def loss(self) -> float:
        return float(np.mean(self.losses))

    def against(self, other: "Score") -> int:
        """1 if ahead, −1 if behind, and 0 within the seeds' pooled standard deviation."""
        lead = other.loss - self.loss
        if np.isfinite(lead):
            variances = [np.var(score.losses, ddof=1) for score in (self, other)]
            lead *= abs(lead) > np.mean(variances) ** 0.5
        return int(lead > 0) - int(lead < 0)


class Scores:
    """Of one task. A run is made once: delete the task's file to make it again."""

    def __init__(self, name: str, data: Path, out: Path):
        jax.clear_caches()  # a process can map only so many executables
        self.name, self.task = name, catalogue.ALL[name](data)
        self.seeds = range(5 if name in catalogue.FIVE_SEEDS else 3)
        settings = {"steps": self.task.steps, "batch_size": self.task.batch_size}
        self.results = Results(out / "networks", re.sub(r"\W+", "-", name), settings)

    def at(
        self,
        method: str,
        factory: Factory,
        setting: Setting,
        length: float = 1,
        seeds: Sequence[int] | None = None,
    ) -> Score:
        steps, seeds = round(length * self.task.steps), seeds or self.seeds

        def run(seed: int) -> dict[str, float]:
            return {"loss": final_score(self.task, factory, steps, setting, seed)}

        others = (f", {name} {x:.2e}" for name, x in [*setting._asdict().items()][1:] if x)
        label = f"{steps} steps at {setting.rate:.2e}{''.join(others)}"
        runs = (functools.partial(run, seed) for seed in seeds)
        saved = map(functools.partial(self.results.curve, method, label), seeds, runs)
        return Score(
            tuple(np.inf if s["loss"] is None else s["loss"] for s in saved), setting
        )

    def tuned(
        self,
        method: str,
        factory: Factory,
        start: Setting,
        fields: Sequence[str] = ("rate",),
        length: float = 1,
    ) -> Score:
        """Searches each field in turn, then runs the best setting with all the seeds."""

        def loss(setting: Setting) -> tuple[float, float]:
            """Of runs that diverge, that with the lowest rate counts as the best."""
            found = self.at(method, factory, setting, length, _SEARCH_SEEDS).loss
            return found, 0 if np.isfinite(found) else setting.rate

        def neighbours(setting: Setting, field: str) -> list[Setting]:
            if field != "decay":
                value = getattr(setting, field)
                return [setting._replace(**{field: value * k}) for k in (1 / _GRID, _GRID)]
            decays = [x / (setting.rate * length * self.task.steps) for x in _TOTAL_DECAYS]
            higher = (x for x in decays if x > 1.01 * setting.decay)
            count = 1 if setting.decay else 2
            return [setting._replace(decay=x) for x in itertools.islice(higher, count)]

        best = start
        for field in fields:
            while (found := min([best, *neighbours(best, field)], key=loss)) != best:
                best = found
        return self.at(method, factory, best, length)

    def adam(self, length: float = 1) -> Score:
        rate = self.task.first_rate if length == 1 else self.adam().setting.rate
        return self.tuned("Adam", peers.adamw, Setting(rate), length=length)

    def adamw(self, length: float = 1) -> Score:
        start = self.adam(length).setting
        return self.tuned("Adam", peers.adamw, start, ("decay", "rate"), length)

    def constant_adam(self, length: float) -> Score:
        start = Setting(self.adam().setting.rate / _GRID)
        return self.tuned("Constant Adam", peers.constant_adam, start, length=length)

    def muon(self, *more_fields: str) -> Score:
        rate = self.adam().setting.rate
        start = Setting(min(2 * _GRID * rate, 0.02), other_rate=rate)
        return self.tuned("Muon", peers.muon, start, ("rate", "other_rate", *more_fields))

    def kron(self) -> Score:
        start = Setting(self.adam().setting.rate / _GRID)
        return self.tuned("Kron", peers.kron, start, ("rate", "decay"))

    def prodigy(self) -> Score:
        return self.at("Prodigy", peers.prodigy, Setting(1.0))

    def schedule_free(self, start: Setting) -> Score:
        return self.tuned("Schedule-Free", peers.schedule_free, start)
