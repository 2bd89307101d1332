"""The names under which pickles find our classes, wherever those are defined.

A pickle would store a class as its module and name. Ours call `rebuild` with the name
alone, so that a class can move freely. Never rename or drop an entry here.
"""

import copyreg
import itertools
import sys
import types
from typing import Any

from optax_polyak._base.descent import DirectionState
from optax_polyak._base.scalars import Sum
from optax_polyak._base.skipping import SkipCountState
from optax_polyak._heuristics.adasps_adam import AdaSPSAdamState
from optax_polyak._heuristics.auto_adamw.norms import GradientNorms
from optax_polyak._heuristics.auto_adamw.step import AutoAdamWState
from optax_polyak._heuristics.auto_adamw.step_size import StepSize
from optax_polyak._heuristics.auto_adamw.units import Units
from optax_polyak._heuristics.auto_svrg.extrapolation import Secants
from optax_polyak._heuristics.auto_svrg.scaling import Scales
from optax_polyak._heuristics.auto_svrg.state import AutoSVRGState
from optax_polyak._methods.adasls import LinesearchState
from optax_polyak._methods.adasps import Accumulator, PolyakState
from optax_polyak._methods.adasvrps import ProxyState
from optax_polyak._methods.baselines.adagrad_norm import AdaGradNormState
from optax_polyak._methods.baselines.adasvrg import AdaSVRGState
from optax_polyak._methods.baselines.decsps import DecSPSMemory
from optax_polyak._methods.baselines.svrg import SGDState
from optax_polyak._methods.curvature import Curvature
from optax_polyak._methods.variance_reduction import Snapshot, SVRGState
from optax_polyak._migration.format_2 import (
    LeafSizesState,
    RotatedAdamState,
    StepSizeState,
    Typical,
)
from optax_polyak._minimize.result import History, MinimizeResult, MinimizeState
from optax_polyak._wrappers.accumulation import AccumulationState, Means
from optax_polyak._wrappers.averaging import AverageState

# The modules that pickles of format 1 (commit 0e28f95) name, with their classes.
_FORMAT_1: dict[str, list[type]] = {
    "_accumulator": [Accumulator],
    "_adagrad": [AdaGradNormState, AdaSVRGState],
    "_adasps_adam": [AdaSPSAdamState],
    "_auto_svrg": [AutoSVRGState],
    "_coordinate_scales": [Scales],
    "_extrapolation": [Secants],
    "_iterates": [AverageState],
    "_linesearch": [LinesearchState],
    "_loopless": [Curvature, ProxyState, SGDState],
    "_minimize.driver": [History, MinimizeResult],
    "_minimize.loop": [MinimizeState],
    "_numerics": [Sum],
    "_polyak": [DecSPSMemory, PolyakState],
    "_skip": [SkipCountState],
    "_svrg": [Snapshot, SVRGState],
}
# Pickles of format 2 (commit ac585cf) name those classes and these as parts of this module.
_FORMAT_2: list[type] = [LeafSizesState, RotatedAdamState, StepSizeState, Typical]
_FORMAT_3: list[type] = [AutoAdamWState, GradientNorms, StepSize, Units]
_SINCE_FORMAT_3: list[type] = [AccumulationState, DirectionState, Means]
_CLASSES = {
    cls.__name__: cls
    for cls in itertools.chain(*_FORMAT_1.values(), _FORMAT_2, _FORMAT_3, _SINCE_FORMAT_3)
}


def rebuild(name: str, *fields: Any) -> Any:
    return _CLASSES[name](*fields)


def _reduce(value: Any) -> tuple[Any, ...]:
    return rebuild, (type(value).__name__, *value)


def register() -> None:
    """Run last in the package's import, when every module that exists is loaded."""
    for old_path, classes in _FORMAT_1.items():
        path = f"optax_polyak.{old_path}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for cls in classes:
            setattr(module, cls.__name__, cls)
    for cls in _CLASSES.values():
        copyreg.pickle(cls, _reduce)
