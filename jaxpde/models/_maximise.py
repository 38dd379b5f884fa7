"""Small maximisations over a box, cheap enough to run inside G at every point. None is differentiated."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._tracing import total

# Points of the first grid on an interval, and secant steps from the best of them.
_GRID, _SECANTS = 7, 6
# Newton's method starts from the best of the centre and the corners, if there are at most 2 to this many.
_CORNERED = 4
_MOST_NEWTON_STEPS = 20
_STEP_LENGTHS = (1.0, 0.3, 0.03)
# A quadratic form is maximised exactly up to this size. Above it, at most so many coordinates each suggest three
# corners; all of those get a few sweeps, and the best gets some more.
_EXACT, _LEADERS, _TRIAL_SWEEPS, _FINAL_SWEEPS = 3, 16, 2, 6


def _where(condition: Any, new: tuple[Any, ...], old: tuple[Any, ...]) -> tuple[Array, ...]:
    return tuple(jnp.where(condition, a, b) for a, b in zip(new, old, strict=True))


def on_intervals(gains: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Maximises each entry of `gains(a)` over its own entry of `a`, which is all that it depends on.

    A grid finds the right hill, and the secant method finds the zero of the slope on it, at once for a parabola.
    """
    spacing = (high - low) / (_GRID - 1)

    def look(a: Array) -> tuple[Array, Array, Array]:
        gain, slope = jax.jvp(lambda a: gains(a).reshape(a.shape), (a,), (jnp.ones_like(a),))
        return a, jnp.where(jnp.isnan(gain), -jnp.inf, gain), slope

    def search(i: Array, state: tuple[tuple[Array, ...], ...]) -> tuple[tuple[Array, ...], ...]:
        """One loop for both stages, so that `gains` is compiled once. The top lies between `best` and `far`."""
        best, far, last = state
        secant = best[0] - best[2] * (last[0] - best[0]) / (last[1] - best[2])
        inside = (secant - best[0]) * (far[0] - secant) >= 0
        far_end = jnp.clip(best[0] + jnp.sign(best[2]) * spacing, low, high)
        trial = jnp.select(
            [i < _GRID - 1, i == _GRID - 1, i == _GRID, inside],
            [low + i * spacing, high, far_end, secant],
            (best[0] + far[0]) / 2,
        )
        new = look(trial.astype(low.dtype))
        better = (new[1] > best[1]) & (i != _GRID)
        passed = better & (new[2] * best[2] < 0)
        far = _where(passed, best[:1], _where(better, far, new[:1]))
        return _where(better, new, best), far, _where(better, best[::2], new[::2])

    start = (low, jnp.full_like(low, -jnp.inf), 0 * low), (high,), (high, 0 * low)
    return jax.lax.fori_loop(0, _GRID + 1 + _SECANTS, search, start)[0][0]


def on_box(gain: Callable[[Array], Array], low: Float[Array, " m"], high: Float[Array, " m"]) -> Float[Array, " m"]:
    """Projected Newton steps, each kept only if it gains. The maximum is global if `gain` is concave."""
    m, width = len(low), high - low
    shares = np.array([[0.5] * m, *(itertools.product((0, 1), repeat=m) if m <= _CORNERED else [[0] * m, [1] * m])])

    def best_of(candidates: Array) -> tuple[Array, Array]:
        gains = jax.vmap(gain)(candidates)
        best = jnp.argmax(jnp.where(jnp.isnan(gains), -jnp.inf, gains))
        return candidates[best], gains[best]

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        a, value, _, count = state
        curvature, slope = jax.jacfwd(lambda a: (jax.grad(gain)(a),) * 2, has_aux=True)(a)
        moves = _quadratic_moves(slope, curvature, low - a, high - a)
        trials = jnp.concatenate([a + length * moves for length in _STEP_LENGTHS])
        trial, reached = best_of(jnp.clip(trials, low, high))
        # A full step that gains just what the quadratic promised has landed on the top.
        move = trial - a
        promised = jnp.sum(move * (slope + jnp.sum(curvature * move, axis=1) / 2))
        rounding = jnp.sqrt(jnp.finfo(a.dtype).eps)
        after = slope + jnp.sum(curvature * move, axis=1)
        left = jnp.sum(jnp.abs(after) * jnp.where(after > 0, high - trial, trial - low))
        landed = jnp.abs(reached - value - promised) + left <= rounding * jnp.sum(jnp.abs(slope) * width)
        better = reached > value
        return *_where(better, (trial, reached), (a, value)), better & ~landed, count + 1

    start: tuple[Array, ...] = *best_of(low + shares.astype(low.dtype) * width), jnp.asarray(True), jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[2] & (state[3] < _MOST_NEWTON_STEPS), improve, start)[0]


def _top_of_parabola(slope: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The best `s` between the bounds for `slope · s + curvature · s² / 2`."""
    concave = curvature < 0
    end = jnp.where(slope + curvature * (low + high) / 2 > 0, high, low)
    return jnp.where(concave, jnp.clip(-slope / jnp.where(concave, curvature, -1), low, high), end)


def _sweep(slope: Array, curvature: Array, low: Array, high: Array, s: Array) -> Array:
    """Improves `slope·s + s·curvature s / 2` in one coordinate after another."""

    def improve(i: Array, s: Array) -> Array:
        own = jnp.arange(len(s)) == i
        pull = slope[i] + jnp.sum(jnp.where(own, 0, curvature[i] * s))
        return jnp.where(own, _top_of_parabola(pull, curvature[i, i], low[i], high[i]), s)

    return jax.lax.fori_loop(0, len(s), improve, s)


def _quadratic_moves(slope: Array, curvature: Array, low: Array, high: Array) -> Float[Array, "2 m"]:
    """A sweep, which suits convex directions; and Newton's step from there in the coordinates that it left free."""
    swept = _sweep(slope, curvature, low, high, jnp.zeros_like(slope))
    pull = slope + jnp.sum(curvature * swept, axis=1)
    free = (jnp.diag(curvature) < 0) & ((swept > low) | (pull > 0)) & ((swept < high) | (pull < 0))
    matrix = jnp.where(free & free[:, None], -curvature, jnp.eye(len(slope), dtype=slope.dtype))

    def eliminate(i: Array, rows: Array) -> Array:
        """Gauss-Jordan. LAPACK would cost more for each call than for the arithmetic."""
        pivot = rows[i] / rows[i, i]
        return jnp.where(jnp.arange(len(rows))[:, None] == i, pivot, rows - rows[:, i, None] * pivot)

    rows = jax.lax.fori_loop(0, len(slope), eliminate, jnp.column_stack([matrix, jnp.where(free, pull, 0)]))
    return jnp.stack([swept, swept + rows[:, -1]])


def _searched(matrix: Float[Array, "d d"], low: Float[Array, " d"], high: Float[Array, " d"]) -> Array:
    """A coordinate suggests the corner that it gains most from, the opposite, and the one where it alone is high."""

    def climb(s: Array, sweeps: int) -> Array:
        return jax.lax.fori_loop(0, sweeps, lambda _, s: _sweep(0 * s, matrix, low, high, s), s)

    allies, alone = matrix[:_LEADERS] > 0, jnp.eye(len(low), dtype=bool)[:_LEADERS]
    corners = jnp.vstack([allies, ~allies, alone, jnp.diag(matrix) > 0, alone[0] | True, alone[0] & False])
    tops = jax.vmap(lambda corner: climb(jnp.where(corner, high, low), _TRIAL_SWEEPS))(corners)
    return climb(tops[jnp.argmax(jnp.sum(tops @ matrix * tops, axis=1))], _FINAL_SWEEPS)


def quadratic_form(matrix: Float[Array, "d d"], low: Float[Array, " d"], high: Float[Array, " d"]) -> Array:
    """The `s` between the bounds with the largest `s·matrix s`. Above `_EXACT` dimensions it is the best one found."""
    d = len(low)
    if d > _EXACT:
        return _searched(matrix, low, high)

    # The form is homogeneous, so a maximum lies on the boundary: on an edge, or at the top of a face.
    # Scalars throughout, so that it all fuses into one loop over the tree's nodes.
    entry = [[matrix[i, j] for j in range(d)] for i in range(d)]
    candidates = []
    for sides in itertools.product((low, high, None), repeat=d):
        free = [i for i, side in enumerate(sides) if side is None]
        s = [jnp.zeros_like(low[0]) if side is None else side[i] for i, side in enumerate(sides)]
        pull = [total(jnp.stack([entry[i][j] * s[j] for j in range(d)])) for i in free]
        if len(free) == 1:
            (i,) = free
            s[i] = _top_of_parabola(pull[0], entry[i][i], low[i], high[i])
        elif len(free) == 2 < d:
            i, j = free
            determinant = entry[i][i] * entry[j][j] - entry[i][j] ** 2
            determinant = jnp.where(determinant > 0, determinant, 1)
            s[i] = jnp.clip((entry[i][j] * pull[1] - entry[j][j] * pull[0]) / determinant, low[i], high[i])
            s[j] = jnp.clip((entry[i][j] * pull[0] - entry[i][i] * pull[1]) / determinant, low[j], high[j])
        else:
            continue
        candidates.append((sum(s[i] * entry[i][j] * s[j] for i in range(d) for j in range(d)), *s))
    best = candidates[0]
    for candidate in candidates[1:]:
        best = _where(candidate[0] > best[0], candidate, best)
    return jnp.stack(best[1:])
