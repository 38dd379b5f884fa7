"""Runs with more and more steps until they agree, and on two coarser grids, to extrapolate and to measure the error."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid import errors
from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.axes import Axis, Warp, make_axis, resample
from jaxpde._methods.grid.march import EXPLOSION, Course, march, march_reversibly, stride
from jaxpde._methods.grid.operator import Operator
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._methods.grid.scout import Territory
from jaxpde._methods.grid.surface import interpolate
from jaxpde._methods.grid.terminal import at_nodes
from jaxpde._methods.grid.walls import walled_axes
from jaxpde._support import either, merged, pick, unstacked, zeros_of
from jaxpde._tracing import Regularity, each, gathered

# Steps are doubled until their error is this share of the value: by dimension, and at least the last in float32.
_TOLERANCE, _FLOAT32_TOLERANCE = (2e-5, 8e-5, 8e-5), 2e-4
# Beside a curved wall the coarsest run's iterations do not converge, and it can agree by chance. So the finest has at
# least this many times its steps.
_BESIDE_CURVES = 8
# Runs with too few steps for a front can agree at the start, which it has not reached in any of them. So the last two
# must also agree over the whole grid, to this share of the variation of `u`.
_AGREEMENT = 3e-3
# Or nearly so: the nodes beside a shock never do.
_STRAGGLERS = 1 / 30
# A value nearer zero than this share of the solution's size is held to the same error as one that is that far. The
# first is for one dimension in float64, where steps are cheap and rounding is far off.
_TINY, _SMALLEST = 1e-3, 0.05
# The error is at least this share of the gap to the coarsest grid. That from a free boundary or a switch in G depends
# on where it falls between nodes. So does that from a kink in g that no diffusion smooths, and the monotone scheme
# promises only the order 1/2 there.
_SMOOTH, _SWITCHING, _FANNING = 0.1, 0.5, 1 / (2**0.5 - 1)
# Runs that blow up within this share of the horizon of each other have found the solution's own blow-up.
_SAME_TIME = 0.02


class Sizes(NamedTuple):
    """The coarsest run keeps `u` after each of `marks` steps. The others take up to `largest_factor` times as many.

    `linear_nodes` replace `nodes` if no drift or diffusion depends on `u`.
    """

    nodes: tuple[int, ...]
    marks: tuple[int, ...]
    largest_factor: int
    linear_nodes: tuple[int, ...]


class Target(NamedTuple):
    """The point that the error is measured at, the pilot's two sizes, and whether it has shown the solve to fail."""

    start: Float[Array, " d"]
    size: Array
    data: Array
    hopeless: Array


class Levels(NamedTuple):
    """What the runs found, in the grid's variables. A system has all but `_COMMON` for each component.

    Attributes:
        axes: Those of the finest grid.
        snapshots: `u` at the marks, extrapolated in the step.
        factor: The finest run has this many times the steps of the coarsest one possible.
        finest: Its `u` at time zero.
        edge_error: How far the value moves on the coarsest grid, whose open ends are nearer; or infinity.
        shift: What extrapolating in the spacing adds to the value.
        explosion: The time at which the last two runs and the next grid all blew up, or zero.
        others: The `values` of the `Rivals`.
        knots: For each axis, those of the three grids.
    """

    axes: list[Axis]
    snapshots: Float[Array, "marks *nodes"]
    factor: Array
    finest: Array
    time_error: Array
    space_error: Array
    edge_error: Array
    shift: Array
    explosion: Array
    others: Any = None
    knots: Any = None


_COMMON = "axes", "factor", "explosion", "knots"


def _disagreement(runs: list[Array], value: Array) -> tuple[Array, Array]:
    """By how much two runs differ beyond what is allowed, as a share of the variation of `u`; and that, at time zero.

    Earlier times count too. Newton's iterations can thrash about a front that is too fast for them, and so pin it to
    the same wrong place in every run.
    """
    (fine, coarse), limits = (run.reshape(len(run), -1) for run in runs[:2]), jnp.finfo(value.dtype)
    variation = abs(fine - value)
    typical = variation.mean(axis=1, keepdims=True)
    scale = variation + typical + 1e3 * limits.eps / _AGREEMENT * abs(fine) + limits.tiny
    excess = jnp.maximum(abs(fine - coarse) / scale - _AGREEMENT, 0).mean(axis=1)
    return jnp.maximum(excess[-1], excess.mean()), typical[-1, 0]


def operator_on(functions: Pointwise, land: Territory, axes: list[Axis], moving: bool = False) -> Operator:
    spread = walled_axes(functions, axes, land.reached([axis.w for axis in axes]), moving)
    return Operator(functions, land.form, spread, at_nodes(functions, land.form, spread))


def _extrapolated(runs: list[Array]) -> Array:
    return runs[0] + sum(
        weight * (run - runs[0]) for weight, run in zip(errors.RICHARDSON[1:].tolist(), runs[1:], strict=True)
    )


@eqx.filter_custom_jvp
def run_levels(
    data: tuple[Pointwise, Array], land: Territory, nodes: Array, target: Target, *, sizes: Sizes, progress: Any
) -> Levels:
    """`data` are the functions and the horizon, which alone are differentiated. One compiled step serves every run."""
    functions, horizon = data
    found = each(
        lambda own: _levels(own, horizon, land, nodes, target, sizes, progress), functions, functions.components
    )
    return found._replace(**{name: pick(getattr(found, name), 0) for name in _COMMON if functions.components})


def _levels(
    functions: Pointwise, horizon: Array, land: Territory, nodes: Array, target: Target, sizes: Sizes, progress: Any
) -> Levels:
    def greatest(own: Array) -> Array:
        return gathered(own).max() if functions.components else own

    course = Course.of(functions.calendar, horizon, sizes.marks)
    tolerance = _TOLERANCE[len(nodes) - 1] if horizon.dtype == jnp.float64 else _FLOAT32_TOLERANCE
    smallest = _TINY if len(nodes) == 1 and horizon.dtype == jnp.float64 else _SMALLEST

    def on_one_grid(found: Levels, grid: Grids) -> tuple[Levels, Any]:
        counts, fine, axes = grid.counts, grid.finest, grid()
        operator = operator_on(functions, land, axes)

        def run(state: tuple) -> tuple:
            factor, runs, values, times = 2 * state[0], *state[1:]
            factor = where(fine, jnp.maximum(factor, 1), found.factor // 2)
            snapshots, time = march(operator, course, factor, target.data)
            progress.report("steps", where(fine, 0.8 * jnp.log2(2 * factor) / np.log2(2 * sizes.largest_factor), 0.9))
            value = interpolate([axis.w for axis in axes], counts, snapshots[-1], target.start)
            return factor, [snapshots, *runs[:2]], jnp.append(value, values[:2]), jnp.append(greatest(time), times[:1])

        def unsettled(state: tuple) -> Array:
            factor, runs, values, times = state
            scale = jnp.maximum(abs(values[0]), smallest * target.size)
            if land.form.sign is not None:
                scale = where(land.form.sign == 0, scale, 1)
            if land.form.exponential:
                scale = jnp.maximum(abs(land.form.outer(values[0])), smallest * target.size)
                scale /= land.form.stretch(values[0])
            settled = errors.time_error(values) <= tolerance * scale
            if functions.domain and functions.domain.curves:
                settled &= factor >= _BESIDE_CURVES
            if any(functions.nonlinear):
                settled &= _disagreement(runs, values[0])[0] <= _AGREEMENT * _STRAGGLERS
            lost = ~jnp.isfinite(values[:2]).any() & (_explosion(times, horizon / 10) > 0)
            if any(functions.steered):  # A front that outruns the steps blows up too, but not in the monotone pilot.
                lost &= ~(target.size <= EXPLOSION * target.data)
            wanted = greatest(~(settled | lost | target.hopeless)) & (factor < sizes.largest_factor)
            return (factor == 0) | (fine & ((factor < 4) | wanted))

        blank = 0 * found.factor, [found.snapshots] * 3, jnp.zeros(3, horizon.dtype), jnp.zeros(2, horizon.dtype)
        factor, runs, values, times = jax.lax.while_loop(unsettled, run, blank)
        time_error = errors.time_error(values)
        if any(functions.nonlinear):  # If steps ran out with a front astray, the start may be on its wrong side.
            excess, variation = _disagreement(runs, values[0])
            time_error += where(excess > 3 * _AGREEMENT, jnp.minimum(1, excess / _STRAGGLERS) * variation, 0)
        figures = time_error, found.space_error, found.edge_error, found.shift, _explosion(times, horizon)
        new = Levels(axes, _extrapolated(runs), factor, runs[0][-1], *figures, runs[2])
        halved = either(fine, (values[1], runs[1]), (values[0], runs[0]))
        return either(fine, new, found), (*halved, [axis.w for axis in axes], times[0])

    zero, three = jnp.zeros_like(horizon), grids(functions, land, nodes, sizes)
    snapshots = jnp.zeros((len(course.late), *sizes.nodes), zero.dtype)
    blank = Levels(
        zeros_of(jax.eval_shape(lambda: pick(three, 0)())),
        snapshots,
        jnp.int32(0),
        snapshots[0],
        *(zero,) * 5,
        snapshots,
    )
    found, (values, halved, knots, times) = jax.lax.scan(on_one_grid, blank, three)
    space_error, edge_error, shift = in_space(functions, land, values)
    explosion = where(found.explosion > 0, _explosion(times, horizon), 0)
    found = found._replace(others=jnp.concatenate([found.others[None], halved]), knots=knots)
    return found._replace(space_error=space_error, shift=shift, edge_error=edge_error, explosion=explosion)


def _least_share(functions: Pointwise, land: Territory) -> Float[Array, ""]:
    unaligned = functions.obstacle or (functions.domain and (functions.domain.curves or functions.jumps))
    least: Any = _SWITCHING if unaligned or functions.acts or any(functions.nonlinear) else _SMOOTH
    if functions.regularity != Regularity.SMOOTH:
        least = where(land.inviscid, _FANNING, least)
    return jnp.asarray(least, land.limits.dtype)


def rivals_of(functions: Pointwise, land: Territory, levels: Levels, sizes: Sizes) -> errors.Rivals:
    """In a system, each component's snapshots follow those of the earlier ones."""
    order, values = np.array([0, 0, 1, 2]), levels.others
    values = jax.vmap(merged, 1)(values) if functions.components else values
    return errors.Rivals([k[order] for k in levels.knots], _counts(sizes)[order], values, _least_share(functions, land))


def _counts(sizes: Sizes) -> Array:
    return jnp.asarray(np.ceil(np.outer([1, *errors.COARSER], sizes.nodes)), np.int32)


def in_space(functions: Pointwise, land: Territory, values: Float[Array, "3 *m"]) -> tuple[Array, Array, Array]:
    """The `space_error`, the `edge_error` and the `shift` of `Levels`, from the values on the three grids."""
    shift, space_error = jnp.zeros_like(values[0]), errors.space_error(values, _least_share(functions, land))
    if functions.domain and functions.domain.absorbing.any() and any(functions.nonlinear):
        shift, space_error = errors.without_second_order(values, space_error)
    return space_error, where(_trims(functions), abs(values[-1] - values[0]), jnp.inf), shift


@run_levels.def_jvp
def _replay(primals: tuple, tangents: tuple, *, sizes: Sizes, progress: Any) -> tuple[Levels, Levels]:
    """The search cannot be reversed, so the three runs that it chose are made again, with fixed loops."""
    found = run_levels(*primals, sizes=sizes, progress=progress)
    land, fixed = primals[1], jax.lax.stop_gradient(found)

    def own_runs(functions: Pointwise, horizon: Array) -> tuple[Array, Array]:
        operator = operator_on(functions, land, fixed.axes, moving=True)
        course = Course.of(functions.calendar, horizon, sizes.marks)

        def run(factor: Array) -> Array:
            return march_reversibly(operator, course, factor, sizes.largest_factor * stride(sizes.marks))

        snapshots = jax.lax.map(run, fixed.factor // np.array([1, 2, 4], np.int32))
        return _extrapolated(list(snapshots)), snapshots[0, -1]

    def runs(data: tuple[Pointwise, Array]) -> tuple[Array, Array]:
        return each(lambda own: own_runs(own, data[1]), data[0], data[0].components)

    _, (snapshots, finest) = eqx.filter_jvp(runs, primals[:1], tangents[:1])
    return found, jax.tree.map(lambda _: None, found)._replace(snapshots=snapshots, finest=finest)


class Grids(eqx.Module):
    """The three grids, stacked with the finest first. Calling one of them gives its axes."""

    warp: Warp
    nodes: Array
    counts: Array
    finest: Array
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self) -> list[Axis]:
        def one(size: int, warp: Warp, nodes: Array, count: Array) -> Axis:
            return make_axis(warp, resample(nodes, size, count), count, True)

        own = self.warp, self.nodes, self.counts
        if len(set(self.sizes)) == 1 < len(self.sizes):  # Mapped, they compile once.
            return unstacked(jax.vmap(functools.partial(one, self.sizes[0]))(*own))
        return [one(size, *axis) for size, axis in zip(self.sizes, unstacked(own), strict=True)]


def _trims(functions: Pointwise) -> bool:
    """An end may lie just beyond a curved wall, and moving it in would cut a hole in that wall."""
    return not (functions.domain and functions.domain.curves)


def grids(functions: Pointwise, land: Territory, nodes: Array, sizes: Sizes) -> Grids:
    """The coarsest loses one of the pilot's cells at each open end."""
    low, high = (where(nodes[:, i] == land.limits[:, i], nodes[:, i], nodes[:, j]) for i, j in [(0, 1), (-1, -2)])
    trimmed = jnp.clip(nodes, jnp.minimum(low[:, None], land.core[:, :1]), jnp.maximum(high[:, None], land.core[:, 1:]))
    trimmed = trimmed if _trims(functions) else nodes
    warps = jax.tree.map(lambda a: jnp.stack([a] * 3), land.warp)
    return Grids(warps, jnp.stack([nodes, nodes, trimmed]), _counts(sizes), jnp.arange(3) == 0, sizes.nodes)


def _explosion(times: Array, horizon: Array) -> Array:
    """The first of these times, if the second agrees."""
    return where(abs(times[0] - times[1]) <= _SAME_TIME * horizon, times[0], 0)
