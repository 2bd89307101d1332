"""The user's loss, bound to `args` and to a module's other leaves, and its data."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from optax_polyak._base.arguments import real_scalar, without_aux
from optax_polyak._base.trees import Tree
from optax_polyak._minimize.inputs.arrays import Converter, is_a
from optax_polyak._minimize.inputs.dataset import Dataset, prepare
from optax_polyak._minimize.inputs.modules import Split, is_array, switch_dropout_off
from optax_polyak._minimize.inputs.sparse import is_sparse, to_csr
from optax_polyak._minimize.tracing.fingerprint import equations
from optax_polyak._minimize.tracing.programs import Trace
from optax_polyak._minimize.vectors import shapes_of


class BoundLoss(NamedTuple):
    call: Callable[[Tree, Tree, Tree], Any]  # (extras, fitted parameters, batch)
    extras: Tree  # the arrays in `args`, and those of a module that are not fitted


def _is_number(leaf: Any) -> bool:
    is_table = is_a(leaf, "pandas", "DataFrame") or is_a(leaf, "pandas", "Series")
    return is_table or is_array(leaf) or isinstance(leaf, int | float | complex)


def _convert(tree: Tree, name: str, converter: Converter, by_name: set[int]) -> Tree:
    """Leaves as arrays. The frames at the places in `by_name` become dicts of columns."""
    places = itertools.count()

    def convert(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if next(places) in by_name:
            return {label: converter.array(x, where) for label, x in leaf.items()}
        if is_sparse(leaf):
            return to_csr(leaf, lambda values: converter.unwrapped(values, where))
        return converter.array(leaf, where)

    return jax.tree.map_with_path(convert, tree)


def bind(
    loss: Callable[..., Any],
    has_aux: bool,
    args: Any,
    fitted: Tree,
    split: Split,
    data: Tree,
    batch_size: Callable[[int, float], int],
) -> tuple[BoundLoss, Dataset]:
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    converter = Converter()
    numbers, other_args = Split.of(args, [*map(_is_number, jax.tree.leaves(args))])
    frozen = [x if is_array(x) else None for x in split.rest]
    extras = jax.tree.leaves(_convert(numbers, "args", converter, set())), frozen
    settings = [None if is_array(x) else x for x in split.rest]

    def call(extras: Tree, params: Tree, batch: Tree) -> Any:
        rest = [a if b is None else b for a, b in zip(extras[1], settings, strict=True)]
        # Copies are made in this trace, so a module may update its own counters.
        model = switch_dropout_off(Split(split.structure, rest).merge(params))
        result = loss(model, batch, *other_args.merge(extras[0]))
        if isinstance(result, tuple) and not has_aux:
            raise TypeError(
                "The result of `loss` must be a scalar, not a tuple: for (loss, aux), "
                "pass has_aux=True."
            )
        if has_aux and without_aux(result) is result:
            raise TypeError("With has_aux=True, `loss` must return a pair (loss, aux).")
        return real_scalar(
            without_aux(result) if has_aux else result, "The result of `loss`"
        )

    frames = [
        i for i, x in enumerate(jax.tree.leaves(data)) if is_a(x, "pandas", "DataFrame")
    ]

    def convert(by_name: tuple[int, ...]) -> Dataset:
        """Raises if the loss cannot take the data in that form."""
        num_params = sum(map(np.size, jax.tree.leaves(fitted)))
        arrays = _convert(data, "data", converter, {*by_name})
        dataset = prepare(arrays, batch_size, num_params)
        if not (frames or converter.floated):
            return dataset
        trace = Trace(
            call, *shapes_of((extras, fitted)), dataset.example(dataset.batch_size)
        )
        uses_remainder = any(e.primitive.name == "rem" for e in equations(trace.jaxpr))
        if converter.floated and uses_remainder:
            raise converter.refusal(converter.floated[0], "and the loss uses % or //")
        return dataset

    # A frame is a matrix, unless the loss can only be traced with columns by name.
    errors = []
    for count in range(len(frames) + 1):
        for by_name in itertools.combinations(frames, count):
            try:
                return BoundLoss(call, extras), convert(by_name)
            except (TypeError, IndexError) as error:
                errors.append(error)
    raise errors[0]
