"""Saved solutions: old files, round trips, and files that cannot be used."""

import errno
import io
import json
import os
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, heat, wave
from saved.examples import EXAMPLES, FOLDER, figures

import jaxpde as jp

FIGURES = json.loads((FOLDER / "figures.json").read_text())
GRID = FOLDER / "grid.1.npz"


def opened(name):
    problem, _, _, own = EXAMPLES[name.partition(".")[0]]()
    return problem, jp.load(FOLDER / name, problem, **own), own


@pytest.mark.parametrize("name", FIGURES)
def test_a_file_of_any_release_opens_and_can_be_saved_again(name, tmp_path):
    problem, solution, own = opened(name)
    np.testing.assert_allclose(figures(problem, solution), FIGURES[name], rtol=1e-9)
    jp.save(tmp_path / "again", solution)
    again = jp.load(tmp_path / "again", problem, **own)
    assert repr(again) == repr(solution) and figures(problem, again) == figures(problem, solution)


def test_every_example_has_a_file():
    assert {name.partition(".")[0] for name in FIGURES} == set(EXAMPLES)


def test_a_learned_solution_from_a_file_does_everything():
    """`u = Σ cos(x_i) exp((t - T) / 2) + (|diff(x)|² + 6 (T - t)) / 20`."""
    problem, solution, _ = opened("learned.1.npz")
    x = np.array([0.3, -0.2, 0.5, 0.0])
    truth = np.cos(x).sum() * np.exp(-0.1) + (np.sum(np.diff(x) ** 2) + 1.2) / 20
    assert abs(solution.evaluate(0.3, x) - truth) <= solution.error_at(0.3, x) < 0.02
    assert (abs(solution.gradient) <= solution.gradient_error).all() and solution.gradient_error.max() < 0.02
    assert abs(jp.simulate(problem, solution, key=KEY, paths=200).value - solution.value) < 0.02


def test_the_command_line_saves_for_another_process(tmp_path):
    command = [sys.executable, "-m", "jaxpde", "solve", "merton", "--steps", "16", "--json", "--save", "m.npz"]
    printed = json.loads(subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True).stdout)
    problem = jp.gallery.load("merton").problem
    solution = jp.load(tmp_path / "m.npz", problem)
    assert (solution.value, solution.error, solution.steps) == (printed["value"], printed["error"], 16)
    assert np.isfinite(jp.models.feedback(problem, solution)).all()
    with np.load(tmp_path / "m.npz", allow_pickle=False) as plain:
        assert json.loads(plain["header"].tobytes())["version"] == 8 and all(plain[k].dtype != object for k in plain)


def test_a_batch(tmp_path):
    def problem(x0, rate=0.1):
        return jp.Problem(lambda *at: heat(*at) - rate * at[2], wave, x0=x0, horizon=1)

    solve, starts = jax.vmap(lambda *own: jp.solve(problem(*own), steps=16)), jnp.array([0.0, 0.5])
    for rates, given in (([0.1, 0.1], problem(7.0)), ([0.1, 0.3], [problem(0.0, 0.1), problem(0.5, 0.3)])):
        jp.save(tmp_path / "batch.npz", batch := solve(starts, jnp.array(rates)))
        loaded = jp.load(tmp_path / "batch.npz", given)
        np.testing.assert_array_equal(loaded.gradient, batch.gradient)
        found = jax.vmap(lambda own: own.evaluate(0.5, 0.2))(loaded)
        np.testing.assert_allclose(found, np.exp(-0.25 - np.array(rates) / 2) * np.cos(0.2), atol=2e-3)
    with pytest.raises(ValueError, match="pass a list of their problems"):
        jp.load(tmp_path / "batch.npz", problem(0.0))


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"x0": 101}, "`x0` is"),
        ({"x0": [100, 100]}, "dimension is 1"),
        ({"x0": np.float32(100)}, "dtype is float64"),
        ({"horizon": 2}, "`horizon` is"),
        ({"generator": heat}, "`generator` differs"),
        ({"terminal": lambda x: jnp.maximum(100.01 - x[0], 0)}, "`terminal` differs"),
        ({"obstacle": None}, "`obstacle` differs"),
        ({"boundary": jp.Dirichlet(jp.Between(0, high=131.0))}, "`boundary` differs"),
        ({"events": jp.Event(0.4, lambda t, x, u: u(0.97 * x))}, "`events` differs"),
        ({"jumps": jp.Jumps(0.1, lambda t, x, e: e)}, "`jumps` differs"),
    ],
)
def test_another_problem_is_refused(change, cause):
    known = EXAMPLES["grid"]()[0]
    names = "generator", "terminal", "x0", "horizon", "obstacle", "boundary", "events"
    with pytest.raises(ValueError, match=f"grid.1.npz: it is for another problem.*{cause}"):
        jp.load(GRID, jp.Problem(**{name: getattr(known, name) for name in names} | change))


def test_the_users_own_functions_are_asked_for_and_checked():
    problem, _, _, own = EXAMPLES["regression"]()
    with pytest.raises(ValueError, match="needs `basis=`"):
        jp.load(FOLDER / "regression.1.npz", problem)
    with pytest.raises(ValueError, match="for another `basis`"):
        jp.load(FOLDER / "regression.1.npz", problem, **own | {"basis": lambda t, x: 2 * own["basis"](t, x)})


def rewritten(**changes):
    """The grid's file, with functions applied to some of its members."""
    with zipfile.ZipFile(GRID) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, changes.get(name.removesuffix(".npy"), bytes)(old.read(name)))
    return stream.getvalue()


def written(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


def with_header(old, new):
    def changed(member):
        return written(np.save, np.frombuffer(np.load(io.BytesIO(member)).tobytes().replace(old, new, 1), np.uint8))

    return rewritten(header=changed)


def claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return lambda _: written(np.lib.format.write_array_header_1_0, header)


@pytest.mark.parametrize(
    "content, cause",
    [
        (lambda: b"", "not a file that `jaxpde.save` wrote"),
        (lambda: b"value,error\n1,2\n", "not a file that `jaxpde.save` wrote"),
        (lambda: written(np.savez, a=np.ones(3)), "no header"),
        (lambda: written(np.savez, header=np.array([{}])), "more than numbers"),
        (lambda: GRID.read_bytes()[:-100], "truncated"),
        (lambda: GRID.read_bytes().replace(b"GridSurface", b"GridSurfacf", 1), "damaged"),
        (lambda: with_header(b'"version": 1', b'"version": 99'), "format 99.*Upgrade"),
        (lambda: with_header(b'"GridSurface"', b'"os.system"'), "header is damaged"),
        (lambda: with_header(b'"time_knots": 4', b'"time_knots": 40000000000000'), "claims a count"),
        (lambda: rewritten(header=claiming((10**15,))), "claims the shape"),
        (lambda: rewritten(**{"0": claiming((10**9, 10**9))}), "claims the shape"),
    ],
)
def test_an_unusable_file_is_named_with_the_cause(content, cause, tmp_path):
    (tmp_path / "bad.npz").write_bytes(content())
    with pytest.raises(ValueError, match=f"bad.npz: .*{cause}"):
        jp.load(tmp_path / "bad.npz", EXAMPLES["grid"]()[0])


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole(failure, tmp_path, monkeypatch):
    def fail(_):
        assert (tmp_path / "kept.npz").read_bytes() == b"old"  # As a kill would find it.
        raise failure

    (tmp_path / "kept.npz").write_bytes(b"old")
    solution = opened(GRID.name)[1]
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        jp.save(tmp_path / "kept.npz", solution)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    with pytest.raises(FileNotFoundError, match="folder that exists"):
        jp.save(tmp_path / "absent" / "u.npz", solution)
