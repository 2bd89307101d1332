"""The README's picture: each task's held-out loss under each optimizer."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

OURS = "auto_adamw"
SHOWN = {
    OURS: "auto_adamw, untuned",
    "Adam": "Adam, tuned",
    "Adam, 2× the steps": "Adam, tuned, 2× the steps",
    "Muon at 0.02": "Muon at 0.02",
    "Muon": "Muon, tuned",
}
BLUE, GREY, RED = "#1f66b5", "#8c8c8c", "#c8372d"


def digits(loss: float) -> str:
    return f"{loss:#.4g}".rstrip(".")


def draw(halves: dict[str, dict[str, dict[str, float]]], path: Path) -> None:
    figure = Figure(figsize=(13, 8.2), layout="constrained")
    figure.suptitle(
        "Held-out loss; left is better. Red beats auto_adamw; ▶ is off the scale."
    )
    for half, (title, tasks) in zip(figure.subfigures(2), halves.items(), strict=True):
        half.suptitle(title, fontweight="bold")
        panels = half.subplots(2, len(tasks) // 2, sharey=True).flat
        for axes, (task, losses) in zip(panels, tasks.items(), strict=True):
            shown = np.array([losses[method] for method in SHOWN])
            # A peer that is far off would squeeze the others together: it sits at the edge.
            low, high = shown.min(), np.sort(shown)[-2]
            places = np.minimum((shown - low) / (high - low), 1.5)
            colours = [BLUE, *(RED if loss < shown[0] else GREY for loss in shown[1:])]
            for row, (place, loss) in enumerate(zip(places, shown, strict=True)):
                axes.plot(place, row, "o" if place < 1.5 else ">", color=colours[row])
                axes.text(place + 0.1, row, digits(loss), va="center", fontsize=8.5)
            axes.axvline(places[0], color=BLUE, linewidth=0.6)
            axes.set_title(task, fontsize=10)
            axes.set_yticks(range(len(SHOWN)), SHOWN.values(), fontsize=9)
            axes.set(xticks=[], xlim=(-0.12, 2.3), ylim=(len(SHOWN) - 0.4, -0.6))
            axes.tick_params(length=0)
    figure.savefig(path, dpi=110)
