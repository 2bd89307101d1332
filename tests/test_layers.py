"""A folder imports only from itself and from the layers before it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import optax_polyak

PACKAGE = Path(optax_polyak.__file__).parent
LAYERS = [
    "_base",
    "_paper",
    "_heuristics",
    "_optimizers",
    "_wrappers",
    "_migration",
    "_minimize",
    "_stored",
    "__init__",
    "_experiments",
]


def imported(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def height(name):
    layer = [*name.split("."), ""][1]
    return LAYERS.index(layer if layer in LAYERS else "__init__")


def upward_imports(source, module):
    names = imported(source, module.rpartition(".")[0])
    ours = [name for name in names if name.split(".")[0] == "optax_polyak"]
    return [name for name in ours if height(name) > height(module)]


def test_no_import_runs_upward():
    paths = [path.relative_to(PACKAGE).with_suffix("") for path in PACKAGE.rglob("*.py")]
    assert {path.parts[0] for path in paths} == {*LAYERS}
    for path in paths:
        source = (PACKAGE / path).with_suffix(".py").read_text(encoding="utf-8")
        assert not upward_imports(source, ".".join(("optax_polyak", *path.parts))), path


@pytest.mark.parametrize(
    "source",
    [
        "import optax_polyak",
        "from optax_polyak import minimize",
        "from .._minimize import loop",
        "def late(): from optax_polyak._wrappers.projection import project",
    ],
)
def test_the_check_sees_every_form_of_import(source):
    assert upward_imports(source, "optax_polyak._paper.armijo")


def test_only_one_module_imports_jax_extend():
    users = [
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for name in imported(path.read_text("utf-8"), "optax_polyak")
        if name.startswith("jax.extend")
    ]
    assert users == ["_minimize/tracing/extend.py"]
