"""The tables of docs/auto_adamw.md. Each function makes the runs that it lacks."""

import collections
import functools
from collections.abc import Callable
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.networks import figure, ours, peers, text
from benchmarks.networks.catalogue import HELD_OUT, TUNING
from benchmarks.networks.scores import Scores
from benchmarks.networks.task import Task, iterates
from benchmarks.timing import race
from optax_polyak._experiments.curves import table

HALVES = {"Held out": HELD_OUT, "Used to choose the defaults": TUNING}
ABLATED = [
    "CNN",
    "Autoencoder",
    "Denoiser",
    "Regression, CPU time",
    "Gaussian likelihood",
    "Skip-gram",
    "PINN, Poisson",
    "Fine-tuning, MiniLM",
]
# By name: the task, its length over the usual one, and where the search for a rate starts.
LARGER: dict[str, tuple[Callable[[Path], Task], int, float]] = {
    "GPT, 10× the steps": (text.gpt, 10, 0.01),
    "Denoiser, 10× the steps": (TUNING["Denoiser"], 10, 0.01),
    "GPT, 10× the parameters": (functools.partial(text.gpt, width=208), 1, 10**-2.5),
}


def _open(name: str, make: Callable[[Path], Task], data: Path, out: Path) -> Scores:
    jax.clear_caches()  # a process can map only so many executables
    return Scores(name, functools.partial(make, data), out)


def _cell(loss: float, reference: float) -> str:
    return f"**{figure.digits(loss)}**" if loss < reference else figure.digits(loss)


def _wins(rows: dict[str, dict[str, float]]) -> list[str]:
    wins: collections.Counter[str] = collections.Counter()
    for losses in rows.values():
        wins.update({method: losses[figure.OURS] < x for method, x in losses.items()})
    return [
        "auto_adamw is ahead on",
        "",
        *(f"{n} of {len(rows)}" for n in [*wins.values()][1:]),
    ]


def _table(title: str, rows: dict[str, dict[str, float]]) -> str:
    lines = [[k, *(_cell(x, r[figure.OURS]) for x in r.values())] for k, r in rows.items()]
    return table([title, *next(iter(rows.values()))], [*lines, _wins(rows)])


def against_peers(data: Path, out: Path) -> str:
    halves: dict[str, dict[str, dict[str, float]]] = {title: {} for title in HALVES}
    for title, tasks in HALVES.items():
        for name, make in tqdm(tasks.items(), title, disable=None):
            scores = _open(name, make, data, out)
            found = {figure.OURS: ours.score(scores), **scores.of_peers()}
            halves[title][name] = {method: score.loss for method, score in found.items()}
    figure.draw(halves, out / "networks.png")
    return "\n".join(_table(title, rows) for title, rows in halves.items())


def ablation(data: Path, out: Path) -> str:
    rows, variants = {}, {figure.OURS: ours.whole, **ours.ABLATIONS}
    for name in tqdm(ABLATED, "Ablation", disable=None):
        scores = _open(name, TUNING[name], data, out)
        rows[name] = {
            k: ours.score(scores, variant, seeds=[0]).loss
            for k, variant in variants.items()
        }
    return _table("Ablation", rows)


def larger(data: Path, out: Path) -> str:
    rows = {}
    for name, (make, length, rate) in tqdm(LARGER.items(), "Larger", disable=None):
        scores = _open(name, make, data, out)
        rows[name] = {
            figure.OURS: ours.score(scores, length=length).loss,
            "Adam": scores.tuned("Adam", peers.adam, rate, length).loss,
        }
    return _table("Longer and larger", rows)


def _time_to_adams_loss(scores: Scores) -> list[str]:
    """By the shortest run, in quarters of Adam's steps, that ends at or below its loss."""
    adam, task = scores.of_peers()["Adam"], scores.task
    for length in (0.25, 0.5, 0.75, 1):
        if ours.score(scores, length=length).loss <= adam.loss:
            break
    else:
        return ["not reached", ""]
    runs = {
        "ours": (ours.whole, round(length * task.steps), 0.0),
        "Adam": (peers.adam, task.steps, adam.rate),
    }

    def train(*run: object) -> object:
        return collections.deque(iterates(task, *run, 0), 1)[0]

    times = race({k: functools.partial(train, *run) for k, run in runs.items()}, 3)
    return [f"{length:.2f}", f"{times['ours'] / times['Adam']:.2f}"]


def time_to_adams_loss(data: Path, out: Path) -> str:
    names = "MLP, letters", "Regression, bicycles", "PINN, Burgers"
    rows = [[k, *_time_to_adams_loss(_open(k, HELD_OUT[k], data, out))] for k in names]
    return table(["To tuned Adam's final loss", "Steps, over Adam's", "Time"], rows)
