"""Whether two problems are the same, judged by the values of their functions at fixed points.

A comparison of their programs would differ between versions of JAX, and between two ways of writing one formula.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Equation, Jet, Others
from jaxpde._solve.solution import Solution
from jaxpde._solve.storage.restoring import borrowed
from jaxpde._tracing import each

# The points, which are part of the file format. Each has its own distance from the start, as a share of `|x0| + 1`, and
# its own size of jet, from these ranges.
_POINTS, _DISTANCES, _SIZES = 128, (0.003, 3.0), (0.01, 10.0)
# By itemsize: values are the same if they differ by this share of their own size and of the typical one.
_SAME = {4: 2e-5, 8: 1e-9}


def witnesses(solution: Solution) -> dict[str, list[Array]]:
    """By the argument that each speaks of."""
    equation = solution._surface.equation
    t, w, jets, others, noise = _points(equation)
    found = each(lambda own: _of_problem(own, t, w, jets, others, noise), equation, equation.components)
    for name, part in borrowed(solution).items():
        if name == "scheme" and part is not None:
            local = jax.vmap(part.at)(t, w)
            found[name] = [local.p, local.sigma0.reshape(_POINTS, -1).sum(axis=1)]
        elif part is not None:
            found[name] = [jax.vmap(part)(t, w)]
    return found


def _points(equation: Equation) -> tuple[Array, Array, Jet, Others | None, np.ndarray]:
    # This generator's numbers are promised not to change.
    draws, d, dtype, m = np.random.RandomState(0), equation.d, equation.dtype, equation.components
    distances, sizes = (draws.permutation(np.geomspace(*ends, _POINTS))[:, None] for ends in (_DISTANCES, _SIZES))
    shares, y, noise = draws.uniform(size=_POINTS), draws.normal(size=_POINTS), draws.normal(size=_POINTS)
    moves, z, diagonal, root = draws.normal(size=(4, _POINTS, d)) + draws.normal(size=(4, _POINTS, 1))
    # Half of the jets are increasing and concave, as a utility is.
    y[::2], z[::2], diagonal[::2], root[::2] = abs(y[::2]), abs(z[::2]), -abs(diagonal[::2]), root[::2] / (4 * d)
    gamma = np.pad(diagonal, ((0, 0), (0, len(equation.pattern.cross)))) + equation.pattern.outer(root, root)
    jets = Jet(*(a.astype(dtype) for a in (sizes[:, 0] * y, sizes * z, sizes * gamma)))
    others = (
        None if m is None else Others._make(np.stack([np.roll(a, 2 + 2 * k, 0) for k in range(m)], 1) for a in jets[:2])
    )
    w = equation.x0 + (distances * moves).astype(dtype) * (abs(equation.x0) + 1)
    return shares.astype(dtype) * equation.horizon, w, jets, others, noise.astype(dtype)


def _of_problem(equation: Equation, t: Array, w: Array, jets: Jet, others: Any, noise: Any) -> dict[str, list[Array]]:
    found = {
        "coordinates": [jax.vmap(equation.chart.outer)(w).sum(axis=1)],
        "generator": [jax.vmap(equation.among)(t, w, jets, others)],
        "obstacle": [] if equation.obstacle is None else [jax.vmap(equation.obstacle)(t, w)],
        "guess" if equation.stationary else "terminal": [jax.vmap(equation.terminal)(w)],
        "jumps": [],
        "boundary": [],
        "events": [],
    }
    for source in equation.jumps:
        marks = np.stack([np.roll(noise, k) for k in range(source.marks)], axis=1)
        found["jumps"] += [jax.vmap(source.stated)(t, w), (jax.vmap(source.landing)(t, w, marks) - w).sum(axis=1)]
    if (domain := equation.domain) is not None:
        found["boundary"] = [domain.seams, jnp.array([*domain.cycles, *domain.reflects], w.dtype)]
        if domain.data:
            found["boundary"] += [jax.vmap(domain.levels)(w), jax.vmap(domain.values)(t, w)]
    if (calendar := equation.calendar) is not None and calendar.declared:
        (dates,), rank = jnp.nonzero(calendar.given, size=calendar.declared), np.arange(max(_POINTS, calendar.declared))

        def updated(date: Array, w: Array, size: Array) -> Array:
            return calendar.on(date, lambda update: update(w, lambda w, k=0: size * jnp.sin(w.sum() + k)), size)

        values = jax.vmap(updated)(dates[rank % calendar.declared], w[rank % _POINTS], jets.y[rank % _POINTS])
        found["events"] = [calendar.told[dates], values]
    return found


def same(saved: list[np.ndarray], given: list[np.ndarray]) -> bool:
    if [a.shape for a in saved] != [a.shape for a in given]:
        return False
    for a, b in zip(saved, given, strict=True):
        sizes = np.abs(a[np.isfinite(a) & (a != 0)])
        tolerance = _SAME[a.dtype.itemsize]
        # Far out, G may overflow in one version of XLA and not in another.
        judged = ~((np.abs(a) > np.finfo(a.dtype).max ** 0.5) | (np.abs(b) > np.finfo(a.dtype).max ** 0.5))
        if not np.isclose(a, b, tolerance, tolerance * (np.median(sizes) if sizes.size else 0), True)[judged].all():
            return False
    return True
