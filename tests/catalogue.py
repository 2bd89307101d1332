"""Every exported optimizer, as the contract suite builds it."""

import functools
import inspect

import optax
import pytest

import optax_polyak as polyak

P = 0.2
paper_adasps = functools.partial(polyak.adasps, safeguard=False)
paper_adasls = functools.partial(polyak.adasls, safeguard=False)
SETTINGS = {
    "adasps": {},
    "adasps+momentum": {"momentum": 0.5, "restart_every": 20},
    "adasps+paper": {"safeguard": False},
    "adasps+length": {"total_steps": 4000},
    "adasls": {},
    "adasls+paper": {"safeguard": False},
    "adasls+momentum": {"momentum": 0.5, "restart_every": 20},
    "adasps_adam": {"restart_every": 20},
    "auto_adamw": {"total_steps": 300},
    "auto_adamw+bound": {"f_min": 0.0},
    "sps": {},
    "decsps": {},
    "sls": {},
    "adagrad_norm": {"learning_rate": 3.0},
    "svrg": {"learning_rate": 0.1, "refresh_prob": P},
    "loopless_svrg": {"inner": optax.sgd(0.05, momentum=0.5), "refresh_prob": P},
    "adasvrps": {"refresh_prob": P},
    "adasvrls": {"refresh_prob": P},
    "adasvrg": {"refresh_prob": P},
    "auto_svrg": {"refresh_prob": P},
    "adasvrps+direction": {"refresh_prob": P, "direction": optax.trace(0.3)},
    "proximal": {"inner": polyak.adasps(), "penalty": polyak.l1(1e-15)},
    "accumulate": {"inner": polyak.adasps(), "every_k": 1},
}
VARIANCE_REDUCED = [name for name in SETTINGS if "refresh_prob" in SETTINGS[name]]
POLYAK = [
    *(
        "adasps",
        "adasps+momentum",
        "adasps+paper",
        "adasps+length",
        "adasps_adam",
        "sps",
        "decsps",
    ),
    *("adasvrps", "adasvrps+direction", "proximal", "accumulate"),
]
SEARCHING = ["adasls", "adasls+momentum", "adasls+paper", "sls", "adasvrls"]
# The others have a learning rate or a default cap, in the units of the loss.
UNIT_FREE = sorted(
    {*SETTINGS} - {"decsps", "sls", "adagrad_norm", "svrg", "loopless_svrg", "proximal"}
)
# One configuration for each distinct code path, for the tests that compile the most.
# The others only leave out a part of one of these, or change its scalar formula.
PATHS = sorted(
    {*SETTINGS}
    - {"adasps", "adasls", "auto_adamw", "sps", "sls", "svrg", "adagrad_norm", "adasvrps"}
    - {"adasps+paper", "adasls+paper", "adasps+length"}
)


def factory(name):
    return getattr(polyak, name.partition("+")[0])


def build(name, **changes):
    return factory(name)(**SETTINGS[name] | changes)


def exported_optimizers():
    """All that return an optimizer; each `scale_by_` part runs inside its namesake."""
    return {
        name.removeprefix("scale_by_")
        for name in polyak.__all__
        if inspect.signature(getattr(polyak, name)).return_annotation
        is optax.GradientTransformationExtraArgs
    }


def each(names=SETTINGS):
    return pytest.mark.parametrize("name", list(names))


def injecting(name):
    """`inject_hyperparams` would take a penalty, being callable, for a schedule."""
    static = {"penalty"} & SETTINGS[name].keys()
    return optax.inject_hyperparams(factory(name), static_args=static)(**SETTINGS[name])
