"""Which parts of the model are worth solving for, from a few values of g and G."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Task
from jaxpde._methods.learned.axes import find_axes
from jaxpde._methods.learned.course import Course, linear_quadratic, steered
from jaxpde._methods.learned.goals import Goals, find_goals, local_size, static_cost
from jaxpde._methods.learned.links import Graph
from jaxpde._methods.learned.powers import find_exponents
from jaxpde._methods.learned.tables import NODES
from jaxpde._methods.sampling import centre_of
from jaxpde._problem import Argument, Equation, Jet
from jaxpde._scheme import terminal_jet
from jaxpde._support import concrete, either, linalg, may_be
from jaxpde._tracing import Distances, Regularity, compiled, each, finite, pools_of

# A quadratic's history takes 500 d² bytes, and one step of the tables evaluates so many numbers at the most.
_LARGEST_QUADRATIC, _MOST_WORK = 256, 2e8
# Tables on other axes cost d times as much, in products of matrices. This is their limit in dimension, and in work.
_LARGEST_TURNED, _MOST_TURNING = 128, 5e8
# The search for a course solves for a hundred quadratics or so. That is worth more where nothing else finds a goal.
_LARGEST_COURSE, _LARGEST_WITH_GOALS = 64, 128
# Lines along which g and G are inspected, and their length in standard deviations.
_LINES, _REACH = 32, 1.5
# The shares of their variation that may be cubic, or not a sum; and cubic, within the noise about a course.
_CUBIC, _MIXED, _CUBIC_IN_A_TUBE = 0.02, 0.4, 0.1
# The share where only a near miss will do. Ridges cannot undo a wrong kink on every axis, and they need no help with
# a solution that varies in few directions.
NEARLY_EXACT = 0.01


class Candidates(NamedTuple):
    """Whether each is worth solving for. None stands for a no that is known before compiling.

    `exponents` bend the quadratic's coordinates, and `axes` turn those of the tables. If the state `winds`, or has far
    `goals`, `set_course` adds the `course`.
    """

    quadratic: Bool[Array, ""] | None
    tables: Bool[Array, ""] | None
    links: Bool[Array, ""] | None
    graph: Graph | None
    exponents: Float[Array, " d"] | None
    winds: Bool[Array, ""] | None
    goals: Goals | None = None
    axes: Float[Array, "d d"] | None = None
    course: Course | None = None


def candidates(task: Task) -> Candidates:
    equation = task.equation
    # Of all walls, updates and jumps, only Neumann faces and periods keep a sum a sum.
    domain = equation.domain
    graph = None if domain or equation.updated or equation.jumps or equation.components else Graph.of(equation)
    free = equation.obstacle is None and not (
        equation.updated or equation.jumps or (domain and (domain.curves or domain.absorbing.any()))
    )
    plain = free and (graph is not None or not _blended(equation))  # Near one term, it would pass for any part.
    roams = free and (not equation.pinned or (equation.may_rest and domain is None))
    possible = [
        plain and domain is None and not equation.kinked and equation.d <= _LARGEST_QUADRATIC,
        plain and not equation.components and NODES * equation.d * equation.pattern.size <= _MOST_WORK,
        graph is not None,
        roams and equation.d <= _LARGEST_WITH_GOALS,
    ]
    if not (any(possible) or roams):
        return Candidates(None, None, None, None, None, None)
    may_wind = plain and roams and equation.d <= _LARGEST_COURSE
    may_turn = possible[1] and graph is None and domain is None and equation.d <= _LARGEST_TURNED
    may_turn &= NODES * equation.d**2 * equation.pattern.size <= _MOST_TURNING
    *found, axes, exponents, goals = _inspect(task.for_sampling(), possible[0], may_wind, may_turn, roams)
    if axes is not None and (known_axes := concrete(axes)) is not None and (known_axes == np.eye(equation.d)).all():
        axes = None
    if graph is not None and graph.in_g:
        found[2] = np.True_
    known = [possible[k] and may_be(flag) for k, flag in enumerate(found)]
    if possible[3] and goals is not None:  # A course is then sought for what it tells of them, though it is not kept.
        known[3] |= may_be(goals.rivalled)
    quadratic, tables, links, winds = (flag if kept else None for flag, kept in zip(found, known, strict=True))
    return Candidates(quadratic, tables, links, None if links is None else graph, exponents, winds, goals, axes)


@compiled(optimise=False)
def _inspect(task: Task, may_bend: bool, may_wind: bool, may_turn: bool, roams: bool) -> tuple[Any, ...]:
    """Whether g, and G at one fixed jet, are together nearly quadratic in `x`; whether nearly a sum; and whether g is.

    G may instead be quadratic along g's own value and gradient, as it is for a power of consumption in logarithms.
    Links in G alone are worth fitting only in the last case. They cannot hold a g that joins all coordinates.
    Then come `_winds`; the axes along which they are most nearly a sum; the exponents that may bend the quadratic, if
    there is no horizon; and the goals.
    """
    equation, centre, stream = task.equation, centre_of(task.equation, task.cloud), task.stream.from_key(None)
    t, noise = equation.horizon / 2, stream.normal(equation.dtype, 2, _LINES, equation.d)
    move = equation.confine(t, centre + _REACH * task.cloud.scale * noise[0]) - centre
    axes = find_axes(equation, centre, task.cloud.scale) if may_turn else None
    parts = [jnp.where(noise[1] > 0, move, 0)]
    if axes is not None:
        parts.append(jnp.where(noise[1] > 0, move @ axes.T, 0) @ linalg.inverse(axes).T)
    moves = [0 * move, move / 3, 2 * move / 3, move, *(own for part in parts for own in (part, move - part))]
    x = centre + jnp.stack(moves).reshape(-1, equation.d)

    def data(own: Equation) -> Array:
        jet = terminal_jet(own, centre)
        y, z = jax.vmap(jax.value_and_grad(own.terminal))(x)
        jets = jax.tree.map(lambda *a: jnp.stack(jnp.broadcast_arrays(*a)), jet[:2], (y, z))
        sources = jax.vmap(jax.vmap(lambda x, y, z: own(t, x, Jet(y, z, jet.gamma))), (None, 0, 0))(x, *jets)
        return jnp.column_stack([y, own.horizon * sources.T])

    seen = finite(each(data, equation, equation.components))
    a, b, c, e, *ends = seen.reshape(-1, len(moves), _LINES, 3).swapaxes(0, 1)
    changes = e - a - 3 * (c - b), e - a, e + a - ends[0] - ends[1], e + a - ends[-2] - ends[-1]
    cubic, whole, mixed, turned = (jnp.abs(change).mean(axis=(0, 1)) for change in changes)
    if axes is not None:
        unbounded = equation.edges is None or jnp.isinf(jnp.stack(equation.edges)).all()
        better = (turned[:2].sum() < mixed[:2].sum() / 2) & unbounded
        axes, mixed = either(better, (axes, turned), (jnp.eye(equation.d, dtype=equation.dtype), mixed))
    whole += 100 * jnp.finfo(equation.dtype).eps * jnp.abs(a).mean() / NEARLY_EXACT
    separable = mixed[0] <= NEARLY_EXACT * whole[0]
    a_sum = (mixed[:2].sum() <= _MIXED * whole[:2].sum()) & (separable | (not equation.kinked))
    quadratic = (cubic[0] + cubic[1:] <= _CUBIC * (whole[0] + whole[1:])).any()
    winds = _winds(task, centre, noise[0]) if may_wind else None
    goals = None
    if roams and _pushed(equation) and steered(equation) and not (cost := static_cost(equation)).quadratic_in([0]):
        several = len(distances := Distances.of(cost)) > 1
        if several or winds is not None:
            mixture = _blended(equation) and equation.terminal.uses("log")
            goals = find_goals(equation, local_size(task), cost, distances, mixture)
    if goals is not None:  # `_winds` has looked at the way to a lone one.
        winds = goals.far if winds is None else winds | (goals.far & (goals.number > 0))
    if winds is not None and equation.diffusion_varies("z"):
        # An investor's control acts through its noise. In `log u`, paths that leave that out can gain without bound.
        winds &= equation.chart.stretch(jnp.ones_like(t)) == 1
    if not (may_bend and equation.stationary):
        return quadratic, a_sum, separable, winds, axes, None, goals
    quadratic |= equation.chart.stretch(jnp.ones_like(t)) != 1  # `log u` was chosen for being nearly straight.
    exponents, fits = find_exponents(equation, centre, task.cloud.scale, move, _CUBIC)
    return quadratic | fits, a_sum, separable, winds, axes, jnp.where(quadratic, 0, exponents), goals


def _blended(equation: Equation) -> bool:
    return any(pool.kind == "blend" for pool in pools_of(equation.terminal, not equation.kinked))


def rounding(equation: Equation) -> float:
    """A relative change below this may be no change, after a few hundred operations."""
    return float(jnp.finfo(equation.dtype).eps) ** 0.6


def _pushed(equation: Equation) -> bool:
    """A kink is an option's, and lies within the noise, unless a control pushes the state and leaves its noise be."""
    if not equation.kinked:
        return True
    by_drift, by_diffusion = equation.generator.slopes_read([Argument.Z, Argument.GAMMA])
    return bool(by_drift) and not by_diffusion and equation.regularity != Regularity.JUMPS


def _winds(task: Task, centre: Array, directions: Float[Array, "lines d"]) -> Bool[Array, ""] | None:
    """Whether a quadratic may need a course to follow, and would hold across its noise. None if the traces say no.

    It needs none if the solution stays quadratic, as it does where a drift that is not affine moves only coordinates
    in which g and G are. The cloud may show little of the journey, so the slightest bend counts. With no horizon and no
    discount, though, only the course can say where the paths come to rest, and when.
    """
    equation, t = task.equation, task.equation.horizon / 2
    # Some axes moved only by rounding. With no horizon the probes were not steered, and may have gone far astray.
    centre = equation.x0 if equation.stationary else centre
    unit = jnp.maximum(jnp.abs(centre), 1)
    scale = jnp.clip(task.cloud.scale, unit / 100, unit if equation.stationary else None)
    generator = equation.generator
    if not (equation.reads_x and generator.depends_on([Argument.Z]) and _pushed(equation)):
        return None
    slope = equation.linearise(t, centre, terminal_jet(equation, centre))[1]
    if linear_quadratic(equation):
        shaken = generator.depends_on([Argument.GAMMA]) and not equation.diffusion_varies("x")
        return slope.y == 0 if equation.stationary and not shaken else None

    def look(x: Array) -> tuple[Array, Array, Array]:
        """Along g: it and the source; their slopes in `x`; and the drift."""
        jet = terminal_jet(equation, x)
        source, (pull, slope) = jax.value_and_grad(equation, (1, 2))(t, x, jet)
        return jnp.stack([jet.y, 2 * t * source]), jnp.stack([jet.z, 2 * t * pull]) * scale, slope.z / scale

    # With no horizon, the noise acts for about as long as the journey takes.
    span = jnp.fmin(2 * t, (scale / jnp.abs(slope.z)).min()) if equation.stationary else 2 * t
    widths = jnp.stack([scale, jnp.fmin(scale, jnp.sqrt(2 * span * slope.gamma[: equation.d]))])
    moves = equation.confine(t, centre + _REACH * widths[:, None] * directions) - centre
    x = centre + jnp.linspace(0, 1, 4, dtype=equation.dtype)[:, None, None, None] * moves
    data, slopes, drifts = jax.tree.map(finite, jnp.vectorize(look, signature="(d)->(k),(k,d),(d)")(x))

    def change(values: Array, order: int) -> Array:
        return jnp.abs(jnp.diff(values, order, axis=0)).mean(axis=(0, 2))

    def shows(values: Array, order: int) -> Array:
        return change(values, order)[0] > rounding(equation) * jnp.abs(values[:, 0]).mean()

    cubic, bent, curved = shows(data, 3).any(), shows(drifts, 2), shows(slopes, 1).any(axis=0)
    thin = change(data, 3)[1].sum() <= _CUBIC_IN_A_TUBE * 3 * change(data, 1)[1].sum()
    resting = equation.stationary and slope.y == 0
    return thin & (resting | (bent & curved).any() | (cubic & (bent.any() | steered(equation))))
