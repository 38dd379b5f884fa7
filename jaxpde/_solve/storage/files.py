"""`save` and `load`."""

import math
import os
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpde._methods.learned.network import read_network
from jaxpde._methods.regression.bases import FunctionBasis
from jaxpde._problem import Coordinates, Problem
from jaxpde._scheme import AnyScheme, read_scheme
from jaxpde._solve.request import check_arguments
from jaxpde._solve.solution import Solution
from jaxpde._solve.storage import archive
from jaxpde._solve.storage.records import decoded, encoded
from jaxpde._solve.storage.restoring import Own, missing, restored, stripped
from jaxpde._solve.storage.upgrades import upgrade
from jaxpde._solve.storage.witnesses import same, witnesses
from jaxpde._support import brief, checks, replaced
from jaxpde._tracing import compiled, frozen, usual_rules

# What each further argument of `load` was to the solve.
_PASSED_TO = {"model": "`Learned`", "basis": "`Regression`", "scheme": "`solve`"}
# The errors that records which do not fit together can cause.
_MISFITS = ValueError, TypeError, KeyError, IndexError, AttributeError, AssertionError, RecursionError


@usual_rules()
def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Writes a solution, or a batch of them, to one `.npz` file that every later release opens.

    The file holds numbers only. If writing is interrupted or fails, any old file at `path` is left whole.

    Args:
        path: The file's name, which is used as it is.
        solution: What `solve` returned, outside `jit`.

    Example:
        ```python
        jp.save("solution.npz", solution)
        ```
    """
    path = _as_path(path)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what `solve` returned, not a {type(solution).__name__}.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(solution)):
        raise TypeError("A solution cannot be saved under jit, vmap or grad. Return it from there, and save it then.")
    arrays: list[np.ndarray] = []
    header = {
        "jaxpde": _release(),
        "problem": _outline(solution._surface.equation),
        "batch": solution._x0.shape[:-1],
        "solution": encoded(stripped(solution), arrays),
        "witnesses": {name: encoded(values, arrays) for name, values in _witnesses(solution).items()},
    }
    archive.write(path, header, arrays)


@usual_rules()
def load(
    path: str | os.PathLike[str],
    problem: Problem | Sequence[Any],
    *,
    model: Any = None,
    basis: Callable[..., Any] | None = None,
    scheme: AnyScheme | None = None,
) -> Solution:
    """Opens what `save` wrote. It runs nothing from the file, so the functions come from the arguments.

    Args:
        path: The file's name.
        problem: The problem that was solved. For a batch from `jax.vmap`, a list with one for each member; or one for
            all, if they differ only in `x0` and `horizon`.
        model: The one that was passed to `Learned`, if any. Its trained parameters are in the file.
        basis: The function that was passed to `Regression`, if any.
        scheme: The one that was passed to `solve`, if it holds functions.

    Raises:
        ValueError: If the file is damaged, foreign or of a newer format, or was made for another problem.

    Example:
        ```python
        jp.save("solution.npz", solution)
        print(jp.load("solution.npz", problem).value)  # ≈ 0.6065
        ```
    """
    path, problems = _as_path(path), jax.tree.leaves(problem, lambda node: not isinstance(node, list | tuple))
    for member in problems or [problem]:
        check_arguments(member, scheme)
    try:
        header, arrays = archive.read(path)
        for member in problems:
            _check_outline(header.get("problem"), member)
        try:
            upgrade(header, arrays)
            bare, saved = decoded(header["solution"], arrays), header["witnesses"]
            needs, batch = missing(bare), bare._x0.shape[:-1]
            saved = {name: [np.asarray(a) for a in decoded(values, arrays)] for name, values in saved.items()}
        except _MISFITS as error:
            raise archive.UnusableError(f"its header is damaged ({error}). Save the solution again.") from None
        own = _read_own(needs, problems[0], model, basis, scheme)
        members = _members(problems, bare, batch, isinstance(problem, Problem))
        try:
            solution = _restored(bare, members, own)
        except _MISFITS as error:
            raise archive.UnusableError(
                f"its contents do not fit the arguments, or it is damaged ({error})."
            ) from error
        _compare(saved, solution, batch)
    except archive.UnusableError as error:
        raise ValueError(f"Cannot load {path}: {error}") from error.__cause__
    return solution


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The first argument must be the name of a file, not a {type(path).__name__}.")
    return Path(path)


def _release() -> str:
    try:
        return metadata.version("jaxpde")
    except metadata.PackageNotFoundError:
        return "unknown"


def _outline(source: Any) -> dict[str, Any]:
    """Of a problem or of its equation."""
    stationary = source.horizon is None or getattr(source, "stationary", False)
    kind = "ergodic" if getattr(source, "ergodic", False) else "stationary" if stationary else "with a horizon"
    return {
        "dimension": source.x0.shape[-1],
        "dtype": source.x0.dtype.name,
        "kind": kind,
        "components": source.components,
    }


def _check_outline(saved: Any, problem: Problem) -> None:
    if not isinstance(saved, dict):
        raise archive.UnusableError("its header is damaged. Save the solution again.")
    for name, given in _outline(problem).items():
        if saved.get(name) != given:
            hint = ' Call jax.config.update("jax_enable_x64", True) first.' * (saved.get(name) == "float64")
            raise archive.UnusableError(
                f"it is for another problem, whose {name} is {saved.get(name)}; this one's is {given}.{hint}"
            )


def _read_own(needs: set[str], problem: Problem, model: Any, basis: Any, scheme: Any) -> Own:
    x0 = jnp.zeros(problem.dimension, problem.x0.dtype)
    for name, given in {"model": model, "basis": basis, "scheme": scheme}.items():
        if name in needs and given is None:
            raise archive.UnusableError(f"it needs `{name}=`, the one that was passed to {_PASSED_TO[name]}.")
    chart = getattr(scheme, "coordinates", None) or problem.coordinates
    if "coordinates" in needs and not isinstance(chart, Coordinates):
        raise archive.UnusableError(
            "it was solved in `Coordinates`. Pass the problem, or the `scheme=`, that has them."
        )
    return Own(
        chart.traced(len(x0), x0.dtype) if chart is not None and "coordinates" in needs else None,
        read_network(frozen(model), x0)[1] if "model" in needs else None,
        FunctionBasis(checks.function("basis", basis, "t, x")).read(x0) if "basis" in needs else None,
        read_scheme(scheme, x0) if "scheme" in needs else None,
    )


def _members(problems: list[Problem], bare: Solution, batch: tuple[int, ...], single: bool) -> Problem:
    """Read, with the axes of the batch before every array."""
    setting, first = bare._surface.equation, problems[0]
    if single and first.x0.ndim > 1:  # It came out of `vmap` itself.
        problems, single = [jax.tree.map(_picker(i), first) for i in np.ndindex(first.x0.shape[:-1])], False
    if not single and len(problems) != math.prod(batch):
        raise archive.UnusableError(f"it holds {math.prod(batch)} solutions, but there are {len(problems)} problems.")
    read = [replaced(problem, coordinates=None)._read() for problem in problems]
    if len(set(map(jax.tree.structure, read))) > 1:
        raise archive.UnusableError("it is for one batch, and these problems differ in more than their numbers.")

    def joined(*arrays: Any) -> Any:
        shape = (*batch, *jnp.shape(arrays[0]))
        return jnp.broadcast_to(arrays[0], shape) if single else jnp.stack(arrays).reshape(shape)

    members = jax.tree.map(joined, *read)
    if single and batch:
        return replaced(members, x0=bare._x0, horizon=None if first.horizon is None else setting.horizon)
    for name, saved, given in (("x0", bare._x0, members.x0), ("horizon", setting.horizon, members.horizon)):
        if given is not None and not np.allclose(saved, given, 0, 256 * np.finfo(saved.dtype).eps * abs(saved).max()):
            raise archive.UnusableError(
                f"it is for another problem, whose `{name}` is {brief(saved, 8)}; this one's is {brief(given, 8)}."
            )
    return members


def _picker(index: tuple[int, ...]) -> Callable[[Any], Any]:
    return lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf


def _compare(saved: dict[str, list[np.ndarray]], solution: Solution, batch: tuple[int, ...]) -> None:
    found = jax.tree.map(np.asarray, _witnesses(solution))
    # The guess only led to a stationary solution, unless the model holds it.
    ignored = {"guess"} if solution._sampler is None else set()
    for name in ("obstacle", "boundary", "events", *saved):
        if name not in ignored and not same(saved.get(name, []), found.get(name, [])):
            what = f"another `{name}`" if name in _PASSED_TO else f"another problem: this one's `{name}` differs"
            hint = " If the members of the batch differ in it, pass a list of their problems." * bool(batch)
            raise archive.UnusableError(f"it is for {what}. Pass the one that was solved with.{hint}")


@compiled(optimise=False)
def _witnesses(solution: Solution) -> dict[str, list[Any]]:
    return jax.vmap(_witnesses)(solution) if solution._x0.ndim > 1 else witnesses(solution)


@compiled(optimise=False)
def _restored(bare: Solution, problem: Problem, own: Own) -> Solution:
    return jax.vmap(_restored, (0, 0, None))(bare, problem, own) if bare._x0.ndim > 1 else restored(bare, problem, own)
