"""Each notebook runs in a fresh kernel, draws its pictures, and finds what its text says."""

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

from jaxpde._tracing.compiling import compiler_options

CLAIMS = {
    "1_first_pde": "abs(solution.value - 9.5535) <= min(solution.error, 2e-3)",
    "2_monotonicity": "failed.result == jp.RESULTS.diverged and misses[0] > 3 * misses[2]",
    "3_tuning": "analysis.monotone and jnp.sqrt(jnp.mean(misses**2)) <= 0.0075",
    "4_uncertain_volatility": "abs(bounds / truth - 1).max() < 0.01 and shortfall.std() < wealth.std() / 10",
    "5_control_and_fbsde": "abs(y0 - jnp.sin(0.5)) <= solution.error and jnp.sqrt(jnp.mean(miss**2)) < 1e-2",
    "6_walls_and_dates": "abs(barrier.value - 3.294087) < 3e-5 and abs(bermudan.value - 13.902) < 2e-3",
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    # Under a notebook's own `jit`, only flags can ask for the quicker compiling that the package uses outside it.
    monkeypatch.setenv("XLA_FLAGS", " ".join(f"--{k}={str(v).lower()}" for k, v in compiler_options().items()))
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / path.name)  # To look at, under pytest's --basetemp.
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    streams = "".join(output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs) and "Warning" not in streams
    assert ("progress=True" in path.read_text()) == ("[###" in streams)
