"""The notebooks run, draw, and show what their prose says."""

import importlib.util
import subprocess
import sys

import nbformat
import pytest

from tests.docs.recipes import ROOT

CLAIMS = {
    "1_quick_start": "final_loss < 1.1 * result.history.loss[-1] < 0.08",
    "2_why_sps_stalls": (
        "gaps[SHARED, 'AdaSPS'][30] < 1e-6 * gaps[SHARED, 'DecSPS'][30]"
        " and gaps[OWN, 'SPS'][-1] > 50 * gaps[OWN, 'AdaSPS'][-1]"
    ),
    "3_variance_reduction": "min(gaps, key=lambda name: gaps[name][-1]) == 'auto_svrg'",
    "4_flax_network": "losses['auto_adamw'][-1] < min(losses['adam(0.1)'][-1], 0.08)",
}
PATHS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit no outputs"
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    nbformat.write(notebook, copy := tmp_path / path.name)
    run = "from nbclient.cli import main; main()"
    subprocess.run(
        [sys.executable, "-c", run, "--inplace", "--timeout=300", copy], check=True
    )
    assert '"image/png"' in copy.read_text("utf-8")


def test_the_first_cell_installs_from_the_one_source(monkeypatch):
    (source,) = {nbformat.read(path, as_version=4).cells[0].source for path in PATHS}
    calls = []
    monkeypatch.setattr(subprocess, "check_call", calls.append)
    exec(source, {})
    assert not calls
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(source, {})
    exec(source.replace('SOURCE = ""', 'SOURCE = "my.whl"'), {})
    assert "my.whl" in calls[0]
