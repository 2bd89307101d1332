"""The README's picture: on how many tasks `auto_adamw` is ahead of each peer."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

# (group of tasks, peer) -> label
SHOWN = {
    ("Supervised", "Adam"): "Supervised tasks: tuned Adam",
    ("Supervised", "Muon"): "tuned Muon",
    ("Supervised", "Adam, 2× the steps"): "tuned Adam, twice the steps",
    ("Other kinds", "AdamW"): "Other kinds of training: tuned AdamW",
    ("Held out", "AdamW"): "The same kinds, held out: tuned AdamW",
    ("Held out", "Muon"): "tuned Muon",
}
COLOURS = {"ahead": "#1f66b5", "level": "#8c8c8c", "behind": "#c8372d"}


def draw(tallies: dict[str, dict[str, list[int]]], path: Path) -> None:
    figure = Figure(figsize=(8, 3.1), layout="constrained")
    axes = figure.subplots()
    counts = np.array([tallies[group][peer] for group, peer in SHOWN])
    starts = counts.cumsum(axis=1) - counts
    for k, (outcome, colour) in enumerate(COLOURS.items()):
        bars = axes.barh(range(len(SHOWN)), counts[:, k], left=starts[:, k], color=colour)
        bars.set_label(outcome)
        axes.bar_label(
            bars, [n or "" for n in counts[:, k]], label_type="center", color="w"
        )
    axes.set(xticks=[], ylim=(len(SHOWN) - 0.4, -0.6), frame_on=False)
    axes.set_yticks(range(len(SHOWN)), [*SHOWN.values()])
    axes.tick_params(length=0)
    axes.legend(loc="lower right", frameon=False)
    figure.suptitle("Untuned auto_adamw against tuned peers, in numbers of tasks")
    figure.savefig(path, dpi=110)
