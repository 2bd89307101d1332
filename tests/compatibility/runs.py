"""Short runs to store and resume, through the public names alone.

Never rewrite a file in `tests/fixtures`: it stands for users' checkpoints.
`python -m tests.compatibility.runs FOLDER` writes a new folder of them, with whichever
`optax_polyak` is first on the path; for a release, that must be the release's own.
"""

import functools
import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
from flax import serialization

import optax_polyak as polyak
from tests.catalogue import SETTINGS, build
from tests.compatibility import networks
from tests.problems import Quadratic, draw, update

PROBLEM, BATCHES = Quadratic(), draw(12, 16)
CHAINS = {
    "projected-average": lambda: optax.chain(
        polyak.adasps(), polyak.project(jnp.tanh), polyak.average_iterates()
    ),
    "bare-auto_svrg": lambda: polyak.auto_svrg(0.2, precondition=False, accelerate=False),
    "adasps+direction": lambda: polyak.adasps(direction=optax.adam(1e-3), momentum=0.5),
    "adasls+direction": lambda: polyak.adasls(direction=optax.scale_by_rms()),
    "nested-direction": lambda: polyak.sps(2.0, direction=polyak.adagrad_norm(1.0)),
    "adasps-warming": lambda: polyak.adasps(warmup_steps=14, restart_every=9),
    "adasls-warmed": lambda: polyak.adasls(warmup_steps=5),
    "adasps-below": lambda: polyak.adasps(f_min=1e3),
    "decsps-below": lambda: polyak.decsps(f_min=1e3),
    "sps-growth": lambda: polyak.sps(growth=1.1),
    "scale_by_adasps": lambda: optax.chain(polyak.scale_by_adasps(), optax.scale(-1.0)),
    "injected-adasps": lambda: optax.inject_hyperparams(polyak.adasps)(momentum=0.5),
    "injected-svrg": lambda: optax.inject_hyperparams(polyak.svrg)(0.1, 0.2),
    "adasvrps+mu": lambda: polyak.adasvrps(0.2, mu=2.0, restart_every=7),
    "adasvrls+mu": lambda: polyak.adasvrls(0.2, mu=2.0, direction=optax.scale_by_rms()),
    "loopless-adasls": lambda: polyak.loopless_svrg(
        polyak.adasls(momentum=0.5), 0.2, mu=None
    ),
    "loopless-adagrad": lambda: polyak.loopless_svrg(polyak.adagrad_norm(1.0), 0.2),
    "loopless-chain": lambda: polyak.loopless_svrg(
        optax.chain(optax.scale_by_rms(), polyak.scale_by_adasps(), optax.scale(-1.0)),
        0.2,
        mu=4.0,
    ),
    "loopless-injected": lambda: polyak.loopless_svrg(
        optax.inject_hyperparams(optax.sgd)(0.1), 0.2, mu=None
    ),
    "proximal-adasvrps": lambda: polyak.proximal(
        polyak.adasvrps(0.2, mu=2.0), polyak.l1(2.0)
    ),
    "proximal-sgd": lambda: polyak.proximal(
        optax.inject_hyperparams(optax.sgd)(0.1), polyak.l2(0.5)
    ),
    "accumulate-adasps": lambda: polyak.accumulate(polyak.adasps(momentum=0.5), 5),
    "accumulate-adam": lambda: polyak.accumulate(optax.adam(0.1), 5),
    "adasls+length": lambda: polyak.adasls(total_steps=400),
    "scale_by_adasls": lambda: optax.chain(optax.sgd(1.0), polyak.scale_by_adasls()),
    "loopless-adasps": lambda: polyak.loopless_svrg(polyak.adasps(), 0.2, mu=2.0),
    "proximal-adasvrls": lambda: polyak.proximal(polyak.adasvrls(0.2), polyak.l1(1e-3)),
    "pretrained": lambda: polyak.auto_adamw(300, pretrained=True),
}
NAMES = [*SETTINGS, *CHAINS]
FITS = {
    "minimize": {},
    "minimize-average": {"optimizer": polyak.adasps(), "average": True},
    "minimize-l1": {"penalty": polyak.l1(2.0)},
    "minimize-adasvrps": {"optimizer": polyak.adasvrps(0.2, mu=2.0)},
    "minimize-auto_adamw": {"optimizer": polyak.auto_adamw(300)},
}


def optimizer(name):
    return build(name) if name in SETTINGS else CHAINS[name]()


@functools.cache
def stepper(name):
    return stepper_of(optimizer(name), name)


def stepper_of(opt, name):
    @jax.jit
    def step(run, batch):
        updates, state = update(opt, PROBLEM.jax_loss, *run, batch, PROBLEM.data)
        return run[0] + updates, state

    def advance(run, batches):
        for rows in batches:
            run = step(run, tuple(a[rows] for a in PROBLEM.data))
        return run

    x = jnp.arange(5.0) if name == "pretrained" else jnp.zeros(5)
    return advance, (x, opt.init(x))


def fit(name, params, state=None, **options):
    options = {"batch_size": 2, "max_epochs": 2, "tol": 0, **FITS[name], **options}
    return polyak.minimize(PROBLEM.jax_loss, params, PROBLEM.data, state=state, **options)


@functools.cache
def begun(name):
    """Parameters and state part of the way; from `minimize`, its whole result."""
    if name in FITS:
        return fit(name, jnp.zeros(5))
    advance, start = stepper(name)
    return advance(start, BATCHES[:12])


def resumed(name, saved, steps=4, **options):
    if name in FITS:
        return fit(name, *saved[:2], **options).params
    return stepper(name)[0](saved, BATCHES[12 : 12 + steps])[0]


def arrays(saved):
    """All but a result's status and message, which Orbax does not take."""
    return saved[:3]


def store(folder, saved):
    folder.mkdir(parents=True)
    for name, run in saved.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(run))
        (folder / f"{name}.msgpack").write_bytes(serialization.to_bytes(run))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", {k: arrays(run) for k, run in saved.items()})
    for path in folder.rglob("commit_success.txt"):  # which records a local path
        path.write_text("")


def write(folder):
    store(folder, saved := {name: begun(name) for name in (*NAMES, *FITS)})
    iterates = {name: resumed(name, run).tolist() for name, run in saved.items()}
    (folder / "resumed.json").write_text(json.dumps(iterates))

    saved = {name: networks.begun(name) for name in networks.OPTIMIZERS}
    store(folder / "networks", saved)
    losses = {name: networks.final_loss(name, run) for name, run in saved.items()}
    (folder / "networks" / "final_losses.json").write_text(json.dumps(losses))


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
