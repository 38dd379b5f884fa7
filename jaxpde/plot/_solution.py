"""Pictures of `u` itself: along a line, and over a plane."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde._solve import Solution, stopping_at
from jaxpde._support import SolveError, checks, known_failure, message_of
from jaxpde._tracing import usual_rules
from jaxpde.models import feedback
from jaxpde.plot._canvas import axes_or_new, check_type
from jaxpde.plot._paths import control_entries

_POINTS, _PIXELS = 201, 121
# By default a picture shows this share of what the solve covered, since accuracy falls towards the edge.
_SHOWN = 0.7


def _start_of(solution: Solution) -> Array:
    check_type("solution", solution, Solution, "solve")
    if known_failure(solution.result):
        raise SolveError(f"A failed solve has no picture. {message_of(solution.result)}", solution.result)
    return solution._point(0, solution._x0)[1]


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


def _on_line(function: Callable[..., Any], times: np.ndarray, x0: Array, v: np.ndarray, s: np.ndarray) -> np.ndarray:
    return np.asarray(jax.vmap(jax.vmap(function, (None, 0)), (0, None))(times, np.asarray(x0) + s[:, None] * v))


def _reach(solution: Solution, times: np.ndarray, x0: Array, v: np.ndarray) -> np.ndarray:
    """The range of `s` worth showing: out to any wall, and otherwise equally far each way."""
    distances = np.geomspace(1e-8, 1e8, 1000)
    covered = _on_line(solution.covers, times, x0, v, np.append(distances, -distances)).any(axis=0).reshape(2, -1)
    reaches = np.array([distances[side].max(initial=distances[0]) for side in covered[::-1]])
    walls = _crossings(solution, x0, v, 1.1 * reaches * [-1, 1])
    reach = _SHOWN * min((reach for reach, wall in zip(reaches, walls, strict=True) if wall is None), default=0)
    return np.array([side * reach if wall is None else wall for side, wall in zip((-1, 1), walls, strict=True)])


@usual_rules()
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
        solution: What `solve` returned. A system gets a curve for each component.
        direction: The index of a coordinate, or a vector `v` for the line `x0 + s v`.
        times: By default the start, the middle and the horizon; or the start alone, for a system.
        span: The range of that coordinate, or of `s`.
        ax: Matplotlib axes.

    Example:
        ```python
        jp.plot.slice(solution, span=(-2, 2))
        ```
    """
    x0, equation = _start_of(solution), solution._surface.equation
    if np.ndim(direction) == 0:
        i = checks.index("direction", direction, len(x0), "coordinates")
        v, origin, label = np.eye(len(x0))[i], float(x0[i]), f"x[{i}]"
    else:
        v, origin, label = np.asarray(direction, float), 0.0, "s, along x0 + s v"
        if v.shape != x0.shape or not v.any():
            raise ValueError(f"`direction` must be an index, or a vector of shape {x0.shape} that is not zero.")
    if times is None:
        times = np.linspace(0, solution._horizon, 1 if equation.stationary or equation.components else 3)
    times = np.atleast_1d(times).astype(float)
    ends = _reach(solution, times, x0, v) if span is None else np.array(span, float) - origin
    ax, s = axes_or_new(ax), np.linspace(ends[0], ends[1], _POINTS)
    for t, values in zip(times, _on_line(solution.evaluate, times, x0, v, s), strict=True):
        for k, curve in enumerate(values.reshape(_POINTS, -1).T):
            names = [f"u[{k}]"] * bool(equation.components) + [f"t = {t:.3g}"] * (not equation.stationary)
            ax.plot(origin + s, curve, label=", ".join(names) or "u")
    for k, wall in enumerate(w for w in _crossings(solution, x0, v, 1.01 * ends) if w is not None):
        ax.axvline(origin + wall, color="0.3", linewidth=2, label=None if k else "wall")
    values, errors = np.atleast_1d(solution.value, solution.error)
    if equation.ergodic:
        ax.plot(origin, 0, "ko", ms=4, label=f"x0; λ = {values[0]:.6g}")
    else:
        figures = ", ".join(f"{value:.6g}" for value in values[:3]) + ", ..." * (len(values) > 3)
        name = "u(x0)" if equation.stationary else "u(0, x0)"
        ax.errorbar(np.full(len(values), origin), values, errors, fmt="ko", ms=4, label=f"{name} = {figures}")
    ax.set(xlabel=label, ylabel="u(x)" if equation.stationary else "u(t, x)")
    ax.legend()
    return ax


@usual_rules()
def surface(
    solution: Solution,
    over: tuple[int | str, int | str] | None = None,
    *,
    show: str = "u",
    problem: Problem | None = None,
    t: float = 0.0,
    spans: tuple[Any, Any] = (None, None),
    component: int = 0,
    control: int = 0,
    ax: Any = None,
) -> Any:
    """`u`, the control or the exercise region, over two coordinates or over one and time.

    The other coordinates stay at `x0`. What the solve did not cover is left blank: pass it a `region` to see more.

    Args:
        solution: What `solve` returned.
        over: The horizontal and the vertical axis, each the index of a coordinate or "t". By default `(0, 1)`, or
            `("t", 0)` in one dimension.
        show: "u"; "control", which needs `problem`; or "exercise", for an obstacle or an `Exercise`.
        problem: The one that was solved, from a builder in `jaxpde.models`.
        t: The time, if it is not an axis.
        spans: For each axis, its range or None.
        component: Which one of a system.
        control: Which entry of the control.
        ax: Matplotlib axes.

    Example:
        ```python
        jp.plot.surface(solution, ("t", 0))
        ```
    """
    x0, equation = _start_of(solution), solution._surface.equation
    over = (("t", 0) if len(x0) == 1 else (0, 1)) if over is None else over
    if not isinstance(over, tuple | list) or len(over) != 2 or over[0] == over[1] or len(spans) != 2:
        raise ValueError(f'`over` must be two axes, such as (0, 1) or ("t", 0), each with a span, but is {over!r}.')
    if "t" in over and equation.stationary:
        raise ValueError("A stationary solution has no time to draw. In one dimension, use `plot.slice`.")
    at, label = _shown(solution, show, problem, checks.index("component", component, equation.components or 1), control)
    times = np.linspace(0, solution._horizon, _PIXELS) if "t" in over else np.array([float(t)])
    lines, points = [], np.tile(np.append(t, x0), (_PIXELS, _PIXELS, 1))
    for k, (axis, span) in enumerate(zip(over, spans, strict=True)):
        i = -1 if axis == "t" else checks.index("over", axis, len(x0), "coordinates")
        if span is None:
            span = times[[0, -1]] if i < 0 else float(x0[i]) + _reach(solution, times[::20], x0, np.eye(len(x0))[i])
        lines.append(np.linspace(span[0], span[1], _PIXELS))
        if i < 0 and show == "exercise" and equation.obstacle is None and equation.calendar is not None:
            dates = np.asarray(equation.calendar.told)  # Each pixel shows the nearest date.
            points[..., 0] = np.expand_dims(dates[abs(lines[k][:, None] - dates).argmin(axis=1)], k)
        else:
            points[..., 1 + i] = np.expand_dims(lines[k], k)
    values = np.asarray(jax.lax.map(jax.vmap(lambda point: at(point[0], point[1:])), jnp.asarray(points, x0.dtype)))
    ax = axes_or_new(ax)
    if show == "exercise":
        colours = {"cmap": _two_colours(), "vmin": 0, "vmax": 1}
        bar = ax.figure.colorbar(ax.pcolormesh(*lines, values, rasterized=True, **colours), ax=ax, ticks=[0.25, 0.75])
        bar.set_ticklabels(["wait", "exercise"])
    else:
        ax.figure.colorbar(ax.pcolormesh(*lines, values, rasterized=True), ax=ax, label=label())
    ax.plot(*(0 if axis == "t" else x0[axis] for axis in over), "o", color="w", markeredgecolor="k", clip_on=False)
    names = ["t" if axis == "t" else f"x[{axis}]" for axis in over]
    ax.set(xlabel=names[0], ylabel=names[1], title="" if "t" in over or equation.stationary else f"t = {t:.3g}")
    return ax


def _two_colours() -> Any:
    from matplotlib.colors import ListedColormap

    return ListedColormap(["#c6dbef", "#d95f02"])


def _shown(solution: Solution, show: str, problem: Any, component: int, control: int) -> tuple[Any, Callable[[], str]]:
    """The function of `(t, x)` to draw; and its name, which is known once it has been called."""
    equation, names = solution._surface.equation, []

    def steering(t: Array, x: Array) -> Array:
        found, entries = control_entries(feedback(problem, solution, t, x), 0)
        names.append(found[checks.index("control", control, len(found), "entries of the control")])
        return entries[control]

    def own(function: Callable[..., Array]) -> Callable[..., Array]:
        return lambda t, x: jnp.ravel(function(t, x))[component]

    if show == "u":
        return own(solution.evaluate), lambda: "u" if equation.components is None else f"u[{component}]"
    if show == "control":
        if problem is None:
            raise ValueError('`show="control"` needs `problem=`, the one from a builder in jaxpde.models.')
        return steering, lambda: names[0]
    if show != "exercise":
        raise ValueError(f'`show` must be "u", "control" or "exercise", but is {show!r}.')
    if equation.obstacle is None and not (equation.calendar and equation.calendar.exercise):
        raise ValueError("This problem has no obstacle and no `Exercise`, and so no exercise region.")
    return own(lambda t, x: jnp.where(solution.covers(t, x), stopping_at(solution._surface, t, x), jnp.nan)), str
