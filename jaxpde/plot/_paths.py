"""A picture of simulated paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._solve import Paths
from jaxpde._support import checks
from jaxpde.plot._canvas import axes_or_new, check_type

# A control with at most so many values is drawn as colours, on up to so many paths.
_FEW_VALUES, _DOTTED_PATHS = 5, 200


def control_entries(controls: Any, batch: int) -> tuple[list[str], Array]:
    """Their names, and all of them along a last axis, after the first `batch` axes."""
    players = ("a", "b") if isinstance(controls, tuple) else ("control",)
    parts = controls if isinstance(controls, tuple) else (controls,)
    names, entries = [], []
    for name, part in zip(getattr(controls, "_fields", players), parts, strict=True):
        for leaf in jax.tree.leaves(part):
            entries.append(jnp.reshape(leaf, (*leaf.shape[:batch], -1)))
            shape = leaf.shape[batch:]
            names += [name + (str(list(i)) if np.prod(shape) > 1 else "") for i in np.ndindex(shape)]
    return names, jnp.concatenate(entries, axis=-1)


def paths(simulated: Paths, coordinate: int = 0, *, control: int = 0, count: int = 20, axes: Any = None) -> Any:
    """Three panels: a coordinate of X, then Y, then an entry of the control, or of Z if there is none.

    A control that switches between a few values is drawn as colours over time and state, to show where each is used.

    Args:
        simulated: What `simulate` returned. Each path ends where it stops.
        coordinate: Which coordinate of X to show.
        control: Which entry of the control. In a game the minimiser's entries follow the maximiser's.
        count: How many paths to show.
        axes: Three Matplotlib axes.

    Example:
        ```python
        jp.plot.paths(jp.simulate(problem, solution, key=key, paths=20))
        ```
    """
    check_type("simulated", simulated, Paths, "simulate")
    count, times = checks.whole_number("count", count), np.asarray(simulated.times)
    states = np.asarray(simulated.X)[..., checks.index("coordinate", coordinate, simulated.X.shape[2], "coordinates")]
    names, entries = [f"Z[{i}]" for i in range(simulated.Z.shape[2])], simulated.Z
    if simulated.controls is not None:
        names, entries = control_entries(simulated.controls, 2)
    name = names[checks.index("control", control, len(names), "entries of the control")]
    third, alive = np.asarray(entries)[..., control], times <= np.asarray(simulated.stopping_time)[:, None]
    axes, levels = axes_or_new(axes, 3), np.unique(third[alive])
    switches = simulated.controls is not None and 1 < len(levels) <= _FEW_VALUES
    panels = [(f"X[{coordinate}]", states), ("Y = u(t, X)", np.asarray(simulated.Y)), (name, third)]
    for ax, (label, values) in zip(axes, panels[: 2 if switches else 3], strict=False):
        ax.plot(times, np.where(alive, values, np.nan)[:count].T, linewidth=0.8)
        ax.set(xlabel="t", title=label)
    if switches:
        for level in levels:
            rows, nodes = np.nonzero((alive & (third == level))[: max(count, _DOTTED_PATHS)])
            axes[2].scatter(times[nodes], states[rows, nodes], s=3, linewidths=0, label=f"{level:.4g}", rasterized=True)
        axes[2].set(xlabel="t", ylabel=f"X[{coordinate}]", title=f"{name}, by time and state")
        axes[2].legend(markerscale=4, loc="upper left")
    for wall in simulated._walls[coordinate][np.isfinite(simulated._walls[coordinate])]:
        axes[0].axhline(wall, color="0.3", linewidth=2)
    return axes
