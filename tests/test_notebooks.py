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
    "4_uncertain_volatility": "abs(fit.x / truth - 1).max() < 0.01 and shortfall.std() < wealth.std() / 10",
    "5_control_and_fbsde": "abs(y0 - jnp.sin(0.5)) <= solution.error and jnp.sqrt(jnp.mean(miss**2)) < 1e-2",
    "6_walls_and_dates": "abs(barrier.value - 3.294087) < 3e-5 and abs(bermudan.value - 13.902) < 2e-3",
    "7_consumption_and_saving": "abs(solution.value + jnp.array([22.16851, 21.60822])).max() < 2e-4 "
    "and abs(poor.mean() - 0.2) < 0.02",
}
PATHS = sorted(ROOT.glob("notebooks/*.ipynb"))
# The others take minutes together, and the manual's pages make much the same calls.
QUICK = {"1_first_pde", "5_control_and_fbsde"}


def has_pictures_and_no_warning(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs) and "Warning" not in printed(notebook)


def printed(notebook):
    return "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_it_is_stored_small_and_with_its_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert has_pictures_and_no_warning(notebook) and path.stat().st_size < 200_000


@pytest.mark.parametrize(
    "path", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem not in QUICK)) for path in PATHS]
)
def test_notebook(path, tmp_path, monkeypatch):
    # Under a notebook's own `jit`, only flags can ask for the quicker compiling that the package uses outside it.
    monkeypatch.setenv("XLA_FLAGS", " ".join(f"--{k}={str(v).lower()}" for k, v in compiler_options().items()))
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.stem]}"))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / path.name)  # To look at, under pytest's --basetemp.
    assert has_pictures_and_no_warning(notebook)
    assert ("progress=True" in path.read_text()) == ("[###" in printed(notebook))
