"""Pictures of the scheme: how it converges, and where it is monotone."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde._scheme import Scheme
from jaxpde._solve import Solution, analyse
from jaxpde.plot._canvas import axes_or_new, check_type

_GRID = 48
# The axes reach this share of the points' range beyond them, or else hold the shortest error bar.
_MARGIN = 0.3


def convergence(solutions: Sequence[Solution], *, reference: float | None = None, ax: Any = None) -> Any:
    """`value` with its `error`, and `scheme_value`, against the number of steps. A failed solve shows only the last.

    An error bar that would hide the rest runs off the picture. A system shows its first component.

    Args:
        solutions: Of one problem, with different `steps`.
        reference: The true value, if it is known.
        ax: Matplotlib axes.

    Example:
        ```python
        jp.plot.convergence([jp.solve(problem, steps=steps) for steps in (8, 16)], reference=jnp.exp(-0.5))
        ```
    """
    if isinstance(solutions, Solution) or not len(solutions):
        raise ValueError("`solutions` must be a list of solutions, with different `steps`.")
    for solution in solutions:
        check_type("solutions", solution, Solution, "solve")
    rows = ([np.ravel(a)[0] for a in (s.steps, s.scheme_value, s.value, s.error)] for s in solutions)
    steps, own, values, errors = np.array(sorted(rows)).T
    ax = axes_or_new(ax)
    ax.plot(steps, own, "s--", label="scheme_value")
    ax.errorbar(steps, values, errors, fmt="o-", capsize=4, label="value ± error")
    if reference is not None:
        ax.axhline(reference, color="k", linewidth=0.8, label="reference")
    seen = np.concatenate([own, values, [] if reference is None else [reference]])
    if np.isfinite(values + errors).any():
        margin = max(_MARGIN * (np.nanmax(seen) - np.nanmin(seen)), 1.1 * np.nanmin(errors))
        if np.nanmax(errors) > margin:
            ax.set_ylim(np.nanmin(seen) - margin, np.nanmax(seen) + margin)
    ax.set(xscale="log", xlabel="steps", ylabel="u(0, x0)")
    ax.set_xticks(steps, [f"{count:.0f}" for count in steps])
    ax.minorticks_off()
    ax.legend()
    return ax


def monotone_region(problem: Problem, scheme: Scheme | None = None, *, steps: int | None = None, ax: Any = None) -> Any:
    """The margin as `p` and the size of σ0 vary about a scheme, by default the recommended one.

    Args:
        problem: The equation.
        scheme: One whose `p` is a constant.
        steps: The number of steps at which the margin is taken.
        ax: Matplotlib axes.

    Example:
        ```python
        jp.plot.monotone_region(problem, jp.Scheme(0.3, 1.0), steps=32)
        ```
    """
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
    ax = axes_or_new(ax)
    filled = ax.contourf(ps, size * factors, margins, np.linspace(-1, 1, 21), cmap="RdBu", extend="both")
    ax.figure.colorbar(filled, ax=ax, label="margin: monotone at zero and above", ticks=[-1, 0, 1])
    if np.nanmin(margins) < 0 < np.nanmax(margins):
        ax.contour(ps, size * factors, margins, [0], colors="k")
    ax.plot(p, size, "*", color="gold", markeredgecolor="k", markersize=14, label="chosen")
    ax.set(xlabel="p", ylabel=label)
    ax.legend(loc="lower right")
    return ax
