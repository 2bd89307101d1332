"""How our states are pickled: by a class's name and its fields' names, with no module.

A class can therefore move, or change its fields. A pickle whose fields differ from today's
loads as a plain named tuple, which `migrate` takes.
"""

import collections
import copyreg
import functools
import sys
import types
from typing import Any

from optax_polyak._base import descent, earlier_links, scalars
from optax_polyak._heuristics import adasps_adam
from optax_polyak._heuristics.auto_adamw import norms, step, step_size, units
from optax_polyak._methods import (
    accumulator,
    annealing,
    armijo,
    batch_means,
    batch_share,
    foreign,
    later_links,
    lower_bound,
    measured_constant,
    secant_svrg,
    secants,
    snapshots,
    travel,
)
from optax_polyak._methods.baselines import adagrad_norm, adasvrg, decsps, sps, svrg
from optax_polyak._migration import pickles
from optax_polyak._minimize import result
from optax_polyak._wrappers import accumulation, averaging

_CLASSES: list[Any] = [
    *(descent.DescentState, earlier_links.LinkState, scalars.Sum),
    *(accumulator.Accumulator, armijo.SearchState, foreign.ForeignState),
    *(measured_constant.MeasuredState, batch_means.BatchMeans, annealing.Counts),
    *(travel.Travel, lower_bound.BoundState),
    *(snapshots.SVRGState, snapshots.Snapshot),
    *(adagrad_norm.AdaGradState, decsps.DecSPSState, sps.SPSState, svrg.ScheduleState),
    *(adasvrg.AdaSVRGState, adasvrg.SnapshotNorms, adasps_adam.RMSState),
    *(step.AutoAdamWState, norms.GradientNorms, step_size.StepSize, units.Units),
    *(
        secant_svrg.SecantState,
        secants.Averages,
        secants.Scales,
        batch_share.BatchShare,
        later_links.LaterLinks,
    ),
    *(accumulation.AccumulationState, accumulation.Means, accumulation.SkipCountState),
    averaging.AverageState,
    *(result.MinimizeResult, result.MinimizeState, result.History, result.NewtonState),
]


@functools.cache
def _class(name: str, fields: tuple[str, ...]) -> Any:
    for cls in _CLASSES:
        if (cls.__name__, cls._fields) == (name, fields):
            return cls
    outdated = collections.namedtuple(name, fields)  # type: ignore[misc]
    copyreg.pickle(outdated, _reduce)
    return outdated


def restore(name: str, fields: dict[str, Any]) -> Any:
    return _class(name, tuple(fields))(**fields)


def _reduce(value: Any) -> tuple[Any, ...]:
    return restore, (type(value).__name__, value._asdict())


def rebuild(name: str, *values: Any) -> Any:
    """What the pickles of formats 3 and 4 call."""
    return _class(name, pickles.FIELDS[name])(*values)


def register() -> None:
    """Run last in the package's import, when every module that exists is loaded."""
    for cls in _CLASSES:
        copyreg.pickle(cls, _reduce)
    for path, names in pickles.MODULES.items():
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name in names:
            setattr(module, name, _class(name, pickles.FIELDS[name]))
