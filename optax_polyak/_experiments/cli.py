"""The `optax-polyak` command line."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from optax_polyak._experiments.errors import InputError

_FIGURES = {
    "synthetic": "Figures 1 and 3",
    "libsvm": "Figures 2 and 4",
    "probability": "Figure 5",
    "cifar": "Figure 6",
}
_NETWORK_DEFAULTS = {"depth": 10, "width": 8, "stem_stride": 2}
_CIFAR_EPOCHS = 10
_MAX_COUNT = 500_000_000  # three times as many epochs still fit 32 bits


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= _MAX_COUNT:
        raise argparse.ArgumentTypeError(
            f"must be a whole number from 1 to {_MAX_COUNT:,}, not {text!r}"
        )
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="optax-polyak", description="Experiments with optimizers that need no tuning."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    add = commands.add_parser(
        "compare", help="run untuned methods beside tuned SGD and Adam"
    ).add_argument
    add(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="LIBSVM data with two classes (default: scikit-learn's breast cancer data)",
    )
    add(
        "--epochs",
        type=_count,
        default=20,
        metavar="N",
        help="default: 20; without variance reduction 3N, which costs the same",
    )
    add("--batch-size", type=_count, metavar="B", help="default: n/32, at most 128")
    add("--methods", metavar="a,b", help="such as auto_svrg,adasps,svrg,adam")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")

    add = commands.add_parser(
        "reproduce", help="run one of the paper's experiments"
    ).add_argument
    add(
        "name",
        choices=_FIGURES,
        help="; ".join(f"{name}: the paper's {which}" for name, which in _FIGURES.items()),
    )
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="the folder of data sets (default: download LIBSVM's; look for CIFAR here)",
    )
    add(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="where to write, and to resume from (default: results)",
    )
    add(
        "--epochs",
        type=_count,
        metavar="N",
        help="default: by experiment; cifar: 10, the paper's 200",
    )
    add("--seeds", type=_count, default=3, metavar="N", help="default: 3")
    add("--depth", type=int, choices=(10, 18, 34), help="cifar: default 10, the paper's 34")
    add("--width", type=_count, help="cifar: default 8, the paper's 64")
    add("--stem-stride", type=int, choices=(1, 2), help="cifar: default 2, the paper's 1")
    return parser


def _compare(arguments: argparse.Namespace) -> None:
    from optax_polyak._experiments import compare

    names = (
        compare.DEFAULT_METHODS
        if arguments.methods is None
        else arguments.methods.split(",")
    )
    compare.compare(
        arguments.file,
        arguments.out,
        methods=list(dict.fromkeys(name.strip().lower() for name in names)),
        epochs=arguments.epochs,
        batch_size=arguments.batch_size,
    )


def _reproduce(arguments: argparse.Namespace) -> None:
    from optax_polyak._experiments.studies import convex, reports

    picture = arguments.out / f"{arguments.name}.png"
    if picture.exists() and not picture.with_suffix(".json").exists():
        raise InputError(
            f"{picture} is in the way: move it, or name another folder with --out."
        )
    network = {k: v for k in _NETWORK_DEFAULTS if (v := getattr(arguments, k))}
    if arguments.name == "cifar":
        from optax_polyak._experiments.studies import cifar

        results = cifar.run(
            arguments.data or Path(),
            arguments.out,
            epochs=arguments.epochs or _CIFAR_EPOCHS,
            seeds=arguments.seeds,
            **_NETWORK_DEFAULTS | network,
        )
        print(reports.cifar(results))
    elif network:
        raise InputError(
            "--depth, --width and --stem-stride are for cifar: leave them out."
        )
    else:
        results = convex.run(
            arguments.name,
            arguments.data,
            arguments.out,
            epochs=arguments.epochs,
            seeds=arguments.seeds,
        )
        print(reports.convex(results))


def _check_folders(arguments: argparse.Namespace) -> None:
    data, out = getattr(arguments, "data", None), arguments.out
    if data is not None and not data.is_dir():
        raise InputError(f"{data} is not a folder: give --data the folder of data sets.")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file: give --out a folder to write in.")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name may be in any script
        sys.stdout.reconfigure(errors="backslashreplace")
    was_x64 = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", getattr(arguments, "name", None) != "cifar")
    try:
        _check_folders(arguments)
        (_compare if arguments.command == "compare" else _reproduce)(arguments)
    except InputError as error:
        problem = str(error)
    except ModuleNotFoundError as error:
        problem = (
            f"{error.name} is missing: install this package with its `experiments` extra, "
            "as in pip install '.[experiments]'."
        )
    except OSError as error:
        problem = f"{error}: check the path, or name a writable folder with --out."
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        problem = "Out of memory: use less data, a smaller network or smaller batches."
    except KeyboardInterrupt:
        print(
            f"\nInterrupted. The finished curves are in {arguments.out}.", file=sys.stderr
        )
        return 130
    else:
        return 0
    finally:
        jax.config.update("jax_enable_x64", was_x64)
    print(f"optax-polyak: {problem}", file=sys.stderr)
    return 2
