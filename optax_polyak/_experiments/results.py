"""Result files: finished curves, saved one by one so that a run can resume."""

import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from optax_polyak._experiments.errors import InputError

FORMAT_VERSION = 1

Curve = dict[str, Any]


def _plain(value: Any) -> Any:
    """Strict JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Replaces the file in one move, so an interrupt leaves the old or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".part")
    content = {"format_version": FORMAT_VERSION, **content}
    draft.write_text(json.dumps(_plain(content), allow_nan=False), encoding="utf-8")
    draft.replace(path)


def read_json(path: Path) -> dict[str, Any]:
    remedy = "move it away, or name another folder with --out"
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        version = int(content["format_version"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a results file: {remedy}.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer release: upgrade, {remedy}.")
    return content


class Results:
    """The curves of one experiment, by problem, method and seed."""

    def __init__(self, folder: Path, experiment: str, settings: dict[str, Any]):
        self.path = folder / f"{experiment}.json"
        header = _plain({"experiment": experiment, "settings": settings})
        self.content = {**header, "problems": {}}
        if self.path.exists():
            self.content = read_json(self.path)
            if any(self.content.get(key) != value for key, value in header.items()):
                raise InputError(
                    f"{self.path} holds a run with other settings or data: name "
                    "another folder with --out, or delete it to start again."
                )
        write_json(self.path, self.content)

    @property
    def problems(self) -> dict[str, Any]:
        return self.content["problems"]

    def problem(self, name: str) -> dict[str, Any]:
        return self.problems.setdefault(name, {"methods": {}})

    def curve(
        self, problem: str, method: str, seed: int, run: Callable[[], Curve]
    ) -> Curve:
        """The saved curve; `run` computes it if there is none."""
        seeds = self.problem(problem)["methods"].setdefault(method, {})
        if str(seed) not in seeds:
            seeds[str(seed)] = _plain(run())
            write_json(self.path, self.content)
        return seeds[str(seed)]


def stack(curves: Iterable[Curve], field: str) -> np.ndarray:
    """One row for each curve, with NaN for null."""
    return np.array([curve[field] for curve in curves], dtype=float)
