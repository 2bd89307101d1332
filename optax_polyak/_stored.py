"""How our states are pickled: by a class's name and its fields' names, with no module.

A class can therefore move, or change its fields. A pickle whose fields differ from today's
loads as a plain named tuple, which `migrate` takes.
"""

import collections
import copyreg
import sys
import types
from typing import Any

from optax_polyak._migration import pickles

_CLASSES: dict[tuple[str, tuple[str, ...]], Any] = {}  # by name and fields


def _class(name: str, fields: tuple[str, ...]) -> Any:
    if (name, fields) not in _CLASSES:
        _add(collections.namedtuple(name, fields))
    return _CLASSES[name, fields]


def _add(cls: Any) -> None:
    _CLASSES[cls.__name__, cls._fields] = cls
    copyreg.pickle(cls, _reduce)


def restore(name: str, fields: dict[str, Any]) -> Any:
    return _class(name, tuple(fields))(**fields)


def _reduce(value: Any) -> tuple[Any, ...]:
    return restore, (type(value).__name__, value._asdict())


def rebuild(name: str, *values: Any) -> Any:
    """What the pickles of formats 3 and 4 call."""
    return _class(name, pickles.FIELDS[name])(*values)


def register() -> None:
    """Adds each named tuple of the package, so it must run after the other imports."""
    for path in [path for path in sys.modules if path.startswith("optax_polyak.")]:
        for cls in vars(sys.modules[path]).values():
            if isinstance(cls, type) and cls.__module__ == path and hasattr(cls, "_fields"):
                _add(cls)
    for path, names in pickles.MODULES.items():
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name in names:
            setattr(module, name, _class(name, pickles.FIELDS[name]))
