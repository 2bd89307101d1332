"""The notebooks run, draw, and show what their prose says."""

import ast
import importlib.metadata
import re
import subprocess
import sys

import nbformat
import pytest

from tests.docs.notebooks import PATHS

CLAIMS = {
    "1_quick_start": "final_loss < 1.1 * result.history.loss[-1] < 0.08",
    "2_why_sps_stalls": (
        "gaps[SHARED, 'AdaSPS'][30] < 1e-6 * gaps[SHARED, 'DecSPS'][30]"
        " and gaps[OWN, 'SPS'][-1] > 50 * gaps[OWN, 'AdaSPS'][-1]"
    ),
    "3_variance_reduction": "min(gaps, key=lambda name: gaps[name][-1]) == 'auto_svrg'",
    "4_flax_network": "losses['auto_adamw'][-1] < min(losses['adam(0.1)'][-1], 0.08)",
    "5_sweeps": "fits.converged.all() and path[best].any() and not path[0].any()",
}


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        cell.get("outputs", []).clear()
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    nbformat.write(notebook, copy := tmp_path / path.name)
    run = "from nbclient.cli import main; main()"
    subprocess.run(
        [sys.executable, "-c", run, "--inplace", "--timeout=300", copy], check=True
    )
    assert '"image/png"' in copy.read_text("utf-8")


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_it_can_be_read_without_running(path):
    text = path.read_text("utf-8")
    assert '"image/png"' in text
    assert len(text) < 80_000
    assert not re.search(r'"(stderr|error)"|site-packages', text)


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_the_first_cell_installs_what_is_used_and_keeps_jax(path, monkeypatch):
    first, *rest = (c.source for c in nbformat.read(path, 4).cells if c.cell_type == "code")
    calls = []
    monkeypatch.setattr(subprocess, "check_call", calls.append)
    exec(first, {})
    assert not calls
    only_jax = [importlib.metadata.distribution("jax")]
    monkeypatch.setattr(importlib.metadata, "distributions", lambda: only_jax)
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(first, {})
    exec(first.replace('SOURCE = ""', 'SOURCE = "my.whl"'), {})
    used = {
        (getattr(node, "module", None) or node.names[0].name).partition(".")[0]
        for node in ast.walk(ast.parse("\n".join(rest)))
        if isinstance(node, ast.Import | ast.ImportFrom)
    } - {"jax", "numpy", "optax", "optax_polyak"}
    wanted = {name.replace("sklearn", "scikit-learn") for name in used}
    assert {*calls[0][5:]} == {*wanted, "my.whl", f"jax=={only_jax[0].version}"}
