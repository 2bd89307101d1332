"""Figures, drawn without pyplot so that they need no display."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.figure import Figure

_COLORS = [*colormaps["tab10"](range(10)), "black", "gold", "navy", "lime"]


class Panel(NamedTuple):
    title: str
    xlabel: str
    ylabel: str
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]]  # x and y, one row for each seed
    log: bool = True
    top: float | None = None  # keeps a diverging run from flattening the rest


def _printable(text: str) -> tuple[str, list[str]]:
    """The text, with escapes for what no installed font has, and its fonts."""
    missing, families = {*text}, []
    usual = [x for x in font_manager.fontManager.ttflist if "Last Resort" not in x.name]
    for family in ["sans-serif", *sorted({x.name for x in usual if x.weight == 400})]:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]))
        if found := missing & {*map(chr, font_manager.get_font(path).get_charmap())}:
            missing -= found
            families.append(family)
        if not missing:
            break
    return "".join(ascii(x)[1:-1] if x in missing else x for x in text), families


def save(
    path: Path, panels: list[list[Panel]], title: str, is_ours: Callable[[str], bool]
) -> None:
    """Draws each line's mean ± standard deviation, in logarithms on a log axis."""
    rows, columns = len(panels), len(panels[0])
    figure = Figure((4.2 * columns + 2.2, 3.3 * rows + 0.5), layout="constrained")
    flat = [panel for row in panels for panel in row]
    handles: dict[str, Any] = {}
    for axes, panel in zip(
        figure.subplots(rows, columns, squeeze=False).flat, flat, strict=True
    ):
        axes.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel)
        axes.set_yscale("log" if panel.log else "linear")
        axes.grid(alpha=0.25)
        for name, (x, y) in panel.lines.items():
            with np.errstate(all="ignore"):
                y = np.log10(np.minimum(y, 1e30)) if panel.log else y
                y = np.where(np.isfinite(y), y, np.nan)
                band = y.mean(axis=0) + np.outer([-1, 0, 1], y.std(axis=0))
                low, mean, high = 10**band if panel.log else band
            index = list(handles).index(name) if name in handles else len(handles)
            color = _COLORS[index % len(_COLORS)]
            style = {"lw": 2.0} if is_ours(name) else {"lw": 1.3, "ls": "--"}
            (handles[name],) = axes.plot(x.mean(axis=0), mean, color=color, **style)
            axes.fill_between(x.mean(axis=0), low, high, color=color, alpha=0.15, lw=0)
        lowest, highest = axes.dataLim.intervaly
        if panel.top is not None and 0 < lowest < panel.top < highest:
            axes.set_ylim(lowest / 2, panel.top)
    title, fonts = _printable(title)
    figure.suptitle(title, parse_math=False, family=fonts)
    figure.legend(
        handles.values(), handles.keys(), loc="outside right center", frameon=False
    )
    figure.savefig(path, dpi=90)
