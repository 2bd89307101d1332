"""The tables of docs/network_benchmark.md. Each function makes the runs that it lacks."""

import collections
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks.networks import catalogue, ours, peers
from benchmarks.networks.catalogue import EXPENSIVE, QUICK, WITH_KRON
from benchmarks.networks.scores import Score, Scores
from benchmarks.networks.training import Setting, iterates
from benchmarks.timing import race
from optax_polyak._experiments.curves import table

OURS = "auto_adamw"
Row = dict[str, Score]  # ours first


def _digits(loss: float) -> str:
    return f"{loss:#.4g}".rstrip(".")


def with_spread(score: Score) -> str:
    if not np.isfinite(score.loss):
        return "diverged"
    return f"{_digits(score.loss)} ± {np.std(score.losses, ddof=1):.1g}"


def _cell(score: Score, own: Score) -> str:
    """Bold if it is ahead of ours, and marked if it is level."""
    return {1: "**{}**", 0: "≈ {}", -1: "{}"}[score.against(own)].format(
        _digits(score.loss)
    )


def tally(rows: Iterable[Row]) -> dict[str, list[int]]:
    """Our wins, ties and losses against each other column."""
    counts: dict[str, list[int]] = collections.defaultdict(lambda: [0, 0, 0])
    for row in rows:
        (_, own), *others = row.items()
        for method, score in others:
            counts[method][1 + score.against(own)] += 1
    return dict(counts)


def comparison(title: str, rows: dict[str, Row]) -> str:
    counts, lines = tally(rows.values()), []
    for name, row in rows.items():
        own = row[OURS]
        cells = (_cell(row[k], own) if k in row else "" for k in counts)
        lines.append([name, with_spread(own), *cells])
    last = ["Wins, ties, losses", "", *(", ".join(map(str, c)) for c in counts.values())]
    return table([title, OURS, *counts], [*lines, last])


def _rows(
    names: Iterable[str], row: Callable[[Scores], Row], data: Path, out: Path
) -> dict[str, Row]:
    return {name: row(Scores(name, data, out)) for name in tqdm(names, disable=None)}


def _beside_tuned_decay(scores: Scores) -> Row:
    tuned = scores.adam if scores.name in EXPENSIVE else scores.adamw
    row = {OURS: ours.score(scores), "AdamW, ½ the steps": tuned(0.5), "AdamW": tuned()}
    if scores.name not in EXPENSIVE:
        row["Muon"], row["Prodigy"] = scores.muon("decay"), scores.prodigy()
        row["Schedule-Free"] = scores.schedule_free(row["AdamW"].setting)
    if scores.name in WITH_KRON:
        row["Kron"] = scores.kron()
    return row


def _beside_no_decay(scores: Scores) -> Row:
    return {
        OURS: ours.score(scores),
        "Adam, ½ the steps": scores.adam(0.5),
        "Adam": scores.adam(),
        "Adam, 2× the steps": scores.adam(2),
        "Muon": scores.muon(),
    }


def against_peers(data: Path, out: Path) -> str:
    groups = {
        "Supervised": _rows(catalogue.SUPERVISED, _beside_no_decay, data, out),
        "Other kinds": _rows(catalogue.OTHER_KINDS, _beside_tuned_decay, data, out),
    }
    return "\n".join(comparison(title, rows) for title, rows in groups.items())


def settings(data: Path, out: Path) -> str:
    def row(scores: Scores) -> Row:
        score, steps = functools.partial(ours.score, scores), scores.task.steps
        return {
            OURS: score(),
            "step_scale ⅓": score(rate=1 / 3),
            "step_scale 3": score(rate=3),
            "weight_decay 5/√T": score(decay=5 / steps**0.5),
        }

    def gains(row: Row, name: str) -> bool:
        return row[OURS].loss - row[name].loss > 0.05 * abs(row[OURS].loss)

    rows = _rows(QUICK, row, data, out)
    better = {
        name: [task for task, row in rows.items() if gains(row, name)]
        for name in rows[QUICK[0]]
    }
    lines = (f"{k} gains over 5% on: {'; '.join(v)}." for k, v in better.items() if v)
    return "\n".join([comparison("Settings", rows), *lines])


def open_ended(data: Path, out: Path) -> str:
    def row(length: float, scores: Scores) -> Row:
        own = ours.score(scores, ours.open_ended, length)
        return {OURS: own, "Constant Adam": scores.constant_adam(length)}

    return "\n".join(
        comparison(title, _rows(QUICK, functools.partial(row, length), data, out))
        for title, length in (("No total, at T/4", 0.25), ("No total, at T", 1))
    )


def time_to_adamws_loss(scores: Scores) -> list[str]:
    """By the shortest run, in eighths of AdamW's steps, that ends at or below its loss."""
    adamw, task = scores.adamw(), scores.task
    for length in np.arange(2, 9) / 8:
        if ours.score(scores, length=length).loss <= adamw.loss:
            break
    else:
        return ["not reached", ""]
    runs = {
        OURS: (ours.default, round(length * task.steps), Setting(1.0)),
        "AdamW": (peers.adamw, task.steps, adamw.setting),
    }

    def train(*run: Any) -> object:
        return collections.deque(iterates(task, *run, 0), 1)[0]

    times = race({k: functools.partial(train, *run) for k, run in runs.items()}, 5)
    return [f"{length:.2f}", f"{times[OURS] / times['AdamW']:.2f}"]


def wall_times(data: Path, out: Path) -> str:
    rows = [[k, *time_to_adamws_loss(Scores(k, data, out))] for k in catalogue.LARGE_BATCH]
    return table(["To tuned AdamW's final loss", "Steps, over AdamW's", "Time"], rows)
