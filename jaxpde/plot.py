"""Pictures, by Matplotlib. Each function draws on the axes that it is given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde._scheme import Scheme
from jaxpde._solve import Paths, Solution, analyse
from jaxpde._support import SolveError, checks, known_failure, message_of

__all__ = ["convergence", "monotone_region", "paths", "slice"]

_POINTS, _GRID = 201, 48
# The default slice shows this share of what the solve covered, since accuracy falls towards the edge.
_SHOWN = 0.7


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from error
    return pyplot


def _axes(given: Any, count: int = 1) -> Any:
    if given is not None:
        return given
    return _pyplot().subplots(1, count, figsize=(3 + 3 * count, 3.8 if count == 1 else 3.2), layout="constrained")[1]


def _check(name: str, value: Any, kind: type, origin: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be what `{origin}` returned, not a {type(value).__name__}.")


def _index(name: str, index: Any, size: int) -> int:
    if checks.whole_number(name, index, least=0) >= size:
        raise ValueError(f"`{name}` must be below {size}, the number of coordinates, but is {index}.")
    return int(index)


def _crossings(solution: Solution, x0: Array, v: np.ndarray, ends: np.ndarray) -> list[float | None]:
    """Where `x0 + s v` first leaves the domain, as `s` goes from zero to each end."""
    equation = solution._surface.equation
    if (domain := equation.domain) is None or not domain.data:
        return [None] * len(ends)
    inside = jax.jit(jax.vmap(lambda s: (domain.levels(equation.chart.inner(x0 + s * v)) >= 0).all()))
    found: list[float | None] = []
    for end in ends:
        s, left = np.array([0, end]), False
        for _ in range(3):
            s = np.linspace(s[0], s[1], _POINTS)
            if (outside := ~np.asarray(inside(s))).any():
                s, left = s[np.maximum(outside.argmax() + np.array([-1, 0]), 0)], True
            else:
                break
        found.append(float(s[0]) if left else None)
    return found


def slice(
    solution: Solution,
    direction: Any = 0,
    *,
    times: Any = None,
    span: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """`u` along a line through `x0`, wherever the solve covered it, and any walls that the line meets.

    Args:
        solution: What `solve` returned.
        direction: The index of a coordinate, or a vector `v` for the line `x0 + s v`.
        times: By default the start, the middle and the horizon.
        span: The range of that coordinate, or of `s`.
        ax: Matplotlib axes.
    """
    _check("solution", solution, Solution, "solve")
    if known_failure(solution.result):
        raise SolveError(f"A failed solve has no picture. {message_of(solution.result)}", solution.result)
    x0 = solution._point(0, solution._x0)[1]
    if np.ndim(direction) == 0:
        i = _index("direction", direction, len(x0))
        v, origin, label = np.eye(len(x0))[i], float(x0[i]), f"x[{i}]"
    else:
        v, origin, label = np.asarray(direction, float), 0.0, "s, along x0 + s v"
        if v.shape != x0.shape or not v.any():
            raise ValueError(f"`direction` must be an index, or a vector of shape {x0.shape} that is not zero.")
    times = np.linspace(0, solution._horizon, 3) if times is None else np.atleast_1d(times).astype(float)

    def on_line(function: Any, s: np.ndarray) -> np.ndarray:
        return np.asarray(jax.vmap(jax.vmap(function, (None, 0)), (0, None))(times, x0 + s[:, None] * v))

    if span is None:
        distances = np.geomspace(1e-8, 1e8, 1000)
        covered = on_line(solution.covers, np.append(distances, -distances)).any(axis=0).reshape(2, -1)
        reaches = np.array([distances[side].max(initial=distances[0]) for side in covered[::-1]])
        walls = _crossings(solution, x0, v, 1.1 * reaches * [-1, 1])
        opened = [reach for reach, wall in zip(reaches, walls, strict=True) if wall is None]
        reach = _SHOWN * min(opened, default=0)
        low, high = (side * reach if wall is None else wall for side, wall in zip((-1, 1), walls, strict=True))
        span = origin + low, origin + high
    ax, s = _axes(ax), np.linspace(*span, _POINTS)
    for t, values in zip(times, on_line(solution.evaluate, s - origin), strict=True):
        ax.plot(s, values, label=f"t = {t:.3g}")
    ends = np.array(span) - origin
    for k, wall in enumerate(w for w in _crossings(solution, x0, v, 1.01 * ends) if w is not None):
        ax.axvline(origin + wall, color="0.3", linewidth=2, label=None if k else "wall")
    ax.errorbar(origin, solution.value, solution.error, fmt="ko", ms=4, label=f"u(0, x0) = {solution.value:.6g}")
    ax.set(xlabel=label, ylabel="u(t, x)")
    ax.legend()
    return ax


def convergence(solutions: Sequence[Solution], *, reference: float | None = None, ax: Any = None) -> Any:
    """`value` with its `error`, and `scheme_value`, against the number of steps. A failed solve shows only the last."""
    if isinstance(solutions, Solution) or not len(solutions):
        raise ValueError("`solutions` must be a list of solutions, with different `steps`.")
    for solution in solutions:
        _check("solutions", solution, Solution, "solve")
    steps, own, values, errors = np.array(sorted((s.steps, s.scheme_value, s.value, s.error) for s in solutions)).T
    ax = _axes(ax)
    ax.plot(steps, own, "s--", label="scheme_value")
    ax.errorbar(steps, values, errors, fmt="o-", capsize=4, label="value ± error")
    if reference is not None:
        ax.axhline(reference, color="k", linewidth=0.8, label="reference")
    ax.set(xscale="log", xlabel="steps", ylabel="u(0, x0)")
    ax.set_xticks(steps, [f"{count:.0f}" for count in steps])
    ax.minorticks_off()
    ax.legend()
    return ax


def monotone_region(problem: Problem, scheme: Scheme | None = None, *, steps: int | None = None, ax: Any = None) -> Any:
    """The margin as `p` and the size of σ0 vary about a scheme, by default the recommended one."""
    chosen: Any = analyse(problem, scheme, steps=steps).scheme
    if not isinstance(chosen, Scheme) or callable(chosen.p):
        raise TypeError("`scheme` must be a Scheme whose `p` is a constant, since `p` is an axis of the picture.")
    sigma0, p = chosen.sigma0, float(chosen.p)
    ps, factors = np.linspace(p / 10, min(5 * p, max(0.6, (1 + p) / 2)), _GRID), np.linspace(0.5, 2, _GRID)

    def margin(p: Array, factor: Array) -> Array:
        scaled = (lambda t, x: factor * sigma0(t, x)) if callable(sigma0) else factor * sigma0
        other = Scheme(p, scaled, epsilon=chosen.epsilon, drift=chosen.drift, coordinates=chosen.coordinates)
        return analyse(problem, other, steps=steps).margin

    margins = np.asarray(jax.lax.map(lambda f: jax.vmap(margin, (0, None))(jnp.asarray(ps), f), jnp.asarray(factors)))
    # A σ0 that is one number is shown as it is.
    sizes = np.empty(0) if callable(sigma0) or sigma0.ndim > 1 else np.asarray(sigma0).ravel()
    size, label = (sizes[0], "σ0") if len(sizes) and np.allclose(sizes, sizes[0], 1e-2) else (1, "factor on σ0")
    ax = _axes(ax)
    filled = ax.contourf(ps, size * factors, margins, np.linspace(-1, 1, 21), cmap="RdBu", extend="both")
    ax.figure.colorbar(filled, ax=ax, label="margin: monotone at zero and above", ticks=[-1, 0, 1])
    if np.nanmin(margins) < 0 < np.nanmax(margins):
        ax.contour(ps, size * factors, margins, [0], colors="k")
    ax.plot(p, size, "*", color="gold", markeredgecolor="k", markersize=14, label="chosen")
    ax.set(xlabel="p", ylabel=label)
    ax.legend(loc="lower right")
    return ax


def paths(simulated: Paths, coordinate: int = 0, *, control: int = 0, count: int = 20, axes: Any = None) -> Any:
    """Three panels: a coordinate of X, then Y, then an entry of the control, or of Z if there is none.

    Args:
        simulated: What `simulate` returned. Each path ends where it stops.
        coordinate: Which coordinate of X to show.
        control: Which entry of the control. In a game the minimiser's entries follow the maximiser's.
        count: How many paths to show.
        axes: Three Matplotlib axes.
    """
    _check("simulated", simulated, Paths, "simulate")
    count, (total, nodes, d) = checks.whole_number("count", count), simulated.X.shape
    name, third = ("Z", simulated.Z) if simulated.controls is None else ("control", simulated.controls)
    entries = np.concatenate([np.reshape(leaf, (total, nodes, -1)) for leaf in jax.tree.leaves(third)], axis=2)
    panels: dict[str, Any] = {
        f"X[{coordinate}]": simulated.X[..., _index("coordinate", coordinate, d)],
        "Y = u(t, X)": simulated.Y,
        f"{name}[{control}]": entries[..., _index("control", control, entries.shape[2])],
    }
    axes, alive = _axes(axes, 3), simulated.times <= simulated.stopping_time[:count, None]
    for ax, (label, values) in zip(axes, panels.items(), strict=True):
        ax.plot(simulated.times, np.where(alive, values[:count], np.nan).T, linewidth=0.8)
        ax.set(xlabel="t", title=label)
    for wall in simulated._walls[coordinate][np.isfinite(simulated._walls[coordinate])]:
        axes[0].axhline(wall, color="0.3", linewidth=2)
    return axes
