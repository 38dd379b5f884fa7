"""`Grid`: scout for edges and goals, fit the nodes with pilots, run the levels, and judge the result."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._methods.base import ErrorParts, FixedSteps, Method, Outcome
from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.axes import LARGEST_DIMENSION
from jaxpde._methods.grid.fitting import LARGEST_LEAK, fit
from jaxpde._methods.grid.goals import with_goals
from jaxpde._methods.grid.jumps import MOST_MARKS
from jaxpde._methods.grid.levels import Levels, Sizes, Target, rivals_of, run_levels
from jaxpde._methods.grid.march import Course, graded
from jaxpde._methods.grid.pilot import Survey
from jaxpde._methods.grid.pointwise import Pointwise, in_frame
from jaxpde._methods.grid.scout import OPEN, Territory, scout
from jaxpde._methods.grid.stationary import MOST_ITERATIONS, settle_levels
from jaxpde._methods.grid.surface import KNOTS, GridSurface, interpolate
from jaxpde._methods.grid.verdict import Doubts, verdict
from jaxpde._methods.grid.walls import pinned_nodes
from jaxpde._problem import Bounds, Equation, Problem
from jaxpde._support import Progress, checks, merged, replaced
from jaxpde._tracing import FIRST, Branches, compiled, frozen

# By dimension. In float32, rounding in a second difference outweighs what more nodes than the second figure gain.
_NODES, _FLOAT32_NODES = (640, 128, 48), 256
# Where no drift or diffusion depends on `u`, nothing switches, the differences keep their order, and fewer will do.
_LINEAR_NODES = (512, 96, 40)
# The coarsest grid has half the nodes, and needs room for a stencil.
_FEWEST_NODES = 2 * (KNOTS + 2)
# By dimension: the steps of the coarsest run, each of which is kept for `evaluate`; and the most of the finest.
_SNAPSHOTS, _MOST_STEPS = (32, 16, 12), (8192, 1024, 384)
# Dates raise the first as the root of their number, up to so many times; and the second by up to so many.
_MORE_SNAPSHOTS, _MORE_STEPS = 3, 16
# Arrays of the grid's size that a solve holds: for each snapshot, for one step, and for each pair of components.
_COPIES_OF_SNAPSHOTS, _WORKING_ARRAYS, _COPIES_OF_COUPLING = 12, 64, 16


class GridTask(NamedTuple):
    """As `Task`, with nothing of the scheme. If `steps` is None they are chosen.

    `branches` are the equations into which an inequality comes apart.
    """

    equation: Equation
    branches: Branches | None
    starts: Bounds
    steps: int | None
    progress: Progress


class Grid(Method):
    """Implicit finite differences on a grid fitted to the problem, in up to three dimensions.

    It finds its own domain and spacing. Unless `solve` is given `steps`, it doubles them until their error is small.

    Args:
        nodes: The number of nodes on every axis, or one number for each. By default up to 640, 128 or 48, by
            dimension.
        memory: A grid that would need more bytes than this is refused.

    Example:
        ```python
        print(jp.solve(problem, jp.Grid(nodes=64), steps=32).value)  # ≈ 0.6065
        ```
    """

    nodes: tuple[int, ...] | int | None = eqx.field(static=True)
    memory: float = eqx.field(static=True)
    random: ClassVar[bool] = False

    def __init__(self, nodes: Any = None, *, memory: float = 4e9) -> None:
        if isinstance(nodes, list | tuple) or np.ndim(nodes):
            self.nodes = tuple(checks.whole_number("nodes", count, _FEWEST_NODES) for count in nodes)
        else:
            self.nodes = None if nodes is None else checks.whole_number("nodes", nodes, _FEWEST_NODES)
        self.memory = checks.positive_number("memory", memory)

    @property
    def logarithms(self) -> None:
        """It takes its own."""

    @property
    def resolves_layers(self) -> bool:
        return True

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.dimension <= LARGEST_DIMENSION and all(source.marks <= MOST_MARKS for source in problem.jumps)

    def default_steps(self, problem: Problem | Equation) -> None:
        """It finds them as it runs."""

    def sizes(self, problem: Problem | Equation, steps: int | None) -> Sizes:
        d = problem.x0.shape[-1]
        counts: list[Any] = [self.nodes] * 2
        if self.nodes is None:
            most = math.inf if problem.x0.dtype == jnp.float64 else _FLOAT32_NODES
            counts = [min(table[d - 1], most) for table in (_NODES, _LINEAR_NODES)]
        nodes, linear_nodes = (count if isinstance(count, tuple) else (count,) * d for count in counts)
        if problem.horizon is None or getattr(problem, "stationary", False):
            return Sizes(nodes, (0,), steps or MOST_ITERATIONS[d - 1], linear_nodes)
        dates = (
            problem._dates() if isinstance(problem, Problem) else problem.calendar.declared if problem.calendar else 0
        )
        kept = round(_SNAPSHOTS[d - 1] * min(math.sqrt(dates + 1), _MORE_SNAPSHOTS))
        coarsest = kept if steps is None else math.ceil(steps / 4)
        marks = np.linspace(0, coarsest, min(coarsest, kept) + 1).round().astype(int)
        affordable = 2 ** max(int(math.log2(_MORE_STEPS * _MOST_STEPS[d - 1] / (kept + dates))), 3)
        largest = min(_MOST_STEPS[d - 1] // _SNAPSHOTS[d - 1], affordable) if steps is None else 4
        return Sizes(nodes, tuple(marks.tolist()), largest, linear_nodes)

    def check(self, problem: Problem, scheme: Any, steps: int | None) -> None:
        d = problem.dimension
        if d > LARGEST_DIMENSION:
            raise ValueError(f"`Grid` works in up to three dimensions, but `x0` has {d}. Use `Learned`.")
        if not self.suits(problem):
            raise ValueError(f"`Grid` integrates jumps over at most {MOST_MARKS} `marks`. Use `Learned()`.")
        nodes, marks, *_ = self.sizes(problem, steps)
        if len(nodes) != d:
            raise ValueError(f"`nodes` must be one count, or one for each of the {d} axes, but is {self.nodes}.")
        m = problem.components or 1
        arrays = _COPIES_OF_SNAPSHOTS * (len(marks) + 2 * problem._dates()) + _WORKING_ARRAYS
        needed = math.prod(nodes) * problem.x0.dtype.itemsize * m * (arrays + _COPIES_OF_COUPLING * (m - 1))
        remedy = "Lower `nodes`, or raise `Grid(memory=...)`."
        checks.memory(f"A grid of {' × '.join(map(str, nodes))} nodes", needed, remedy, self.memory)

    def refined(self, part: str, excess: float, equation: Equation, steps: int) -> tuple["Grid", int]:
        if part == "model":
            nodes = [math.ceil(1.5 * count) for count in self.sizes(equation, steps).nodes]
            return Grid(nodes, memory=self.memory), steps
        return self, steps * (2 if excess < 8 else 4)

    def run(self, task: GridTask) -> Outcome:
        """The choices of the stages before the levels are never differentiated."""
        equation, sizes = task.equation, self.sizes(task.equation, task.steps)
        functions, land = _scout(equation, task.branches, task.starts)
        if functions.steered != functions.conservative:  # Some drift depends on a derivative of `u`.
            land = _with_goals(functions, land, equation.x0, equation.horizon)
        fineness = math.prod(sizes.nodes) ** (1 / equation.d) / _NODES[equation.d - 1]
        fit_grid = _fit_small if equation.d < 3 else _fit_large
        resting, land, nodes, found = fit_grid(functions, land, equation.horizon, fineness)
        functions = replaced(functions, resting=resting)
        sizes = sizes if any(functions.nonlinear) or functions.acts else sizes._replace(nodes=sizes.linear_nodes)
        levels = _run_levels(functions, land, nodes, found, equation.x0, equation.horizon, sizes, task.progress)
        outcome = _judge(functions, land, found, levels, equation.x0, equation.horizon, sizes)
        known = task.steps and equation.calendar is None and not equation.stationary
        return outcome._replace(steps=FixedSteps(sizes.largest_factor * sizes.marks[-1])) if known else outcome


@compiled(optimise=False)
def _scout(equation: Equation, branches: Branches | None, starts: Bounds) -> tuple[Pointwise, Territory]:
    functions = Pointwise(equation) if branches is None else Pointwise.with_acts(branches)
    x0, low, high = (in_frame(functions.velocity, x, equation.horizon) for x in (equation.x0, *starts))
    return functions, scout(*frozen((functions, x0, equation.horizon, (low, high))))


@compiled(optimise="lightly")
def _with_goals(functions: Pointwise, land: Territory, x0: Array, horizon: Array) -> Territory:
    return with_goals(*frozen((functions, land, in_frame(functions.velocity, x0, horizon), horizon)))


def _fit(
    functions: Pointwise, land: Territory, horizon: Array, fineness: float
) -> tuple[Array | None, Territory, Array, Survey]:
    functions, land, horizon = frozen((functions, land, horizon))
    resting, land, nodes, found = fit(functions, land, horizon, fineness)
    form = land.form.straightened(functions, horizon, land.warp.outer(nodes.T).T, found.extremes)
    return resting, land._replace(form=form), nodes, found


_fit_small, _fit_large = compiled(optimise=False)(_fit), compiled(optimise="lightly")(_fit)


@compiled(optimise="lightly")
def _run_levels(
    functions: Pointwise,
    land: Territory,
    nodes: Array,
    found: Survey,
    x0: Array,
    horizon: Array,
    sizes: Sizes,
    progress: Progress,
) -> Levels:
    start = frozen(land.warp.inner(in_frame(functions.velocity, x0, horizon)))
    hopeless = (found.faulty[0] > LARGEST_LEAK) | (Doubts.of(found, land, frozen(horizon)).beyond != OPEN)
    target = Target(start, found.size, found.data, hopeless)
    if functions.stationary:
        return settle_levels((functions, horizon), land, nodes, target, found, sizes=sizes)
    return run_levels((functions, horizon), land, nodes, target, sizes=sizes, progress=progress)


@compiled(optimise=False)
def _judge(
    functions: Pointwise, land: Territory, found: Survey, levels: Levels, x0: Array, horizon: Array, sizes: Sizes
) -> Outcome:
    start, form = land.warp.inner(in_frame(functions.velocity, x0, horizon)), land.form
    doubts = Doubts.of(found, land, frozen(horizon))
    reached, m = land.reached(found.nodes), functions.components
    knots = [pinned_nodes(functions.domain, k, axis, reached[k]) for k, axis in enumerate(levels.axes)]
    times, stretches, steps = _snapshot_times(functions, horizon, sizes)
    steps, ends = (
        levels.factor * steps,
        jnp.stack([levels.snapshots[:, -1] if m else levels.snapshots[-1], levels.finest]),
    )
    at_start = jax.vmap(lambda u: interpolate(knots, sizes.nodes, u, start))
    value, finest = (jax.vmap(at_start) if m else at_start)(ends)
    value += frozen(levels.shift)

    rounding = jnp.sqrt(steps.astype(x0.dtype)) * jnp.finfo(x0.dtype).eps * (abs(value) + found.size)
    # Each of two estimates overstates what the ends cost. A natural edge is not moved, so it has only the pilot's.
    natural = found.nodes[:, np.array([0, -1])] == land.limits
    unseen = jnp.minimum(where(natural, 0, found.leaks).sum() * found.size, levels.edge_error)
    unseen += (where(natural, found.leaks, 0).sum() + doubts.faulty) * found.size
    parts = frozen([levels.time_error + rounding, levels.space_error + unseen, jnp.zeros_like(value)])
    lost = ~((sum(parts) <= (abs(value) + found.data) / 2) & jnp.isfinite(form.outer(value))).all()
    if functions.ergodic:  # The first component's unknown at the start is λ times the horizon.
        value, finest, *parts = (jnp.broadcast_to(a.ravel()[0] / horizon, a.shape) for a in (value, finest, *parts))
    errors = ErrorParts(*(frozen(form.stretch(value)) * part for part in parts))
    if functions.resting is not None:
        doubts = doubts._replace(solvable=doubts.solvable & ~(lost & functions.resting))
    # The steep side of a layer can blow up in every run alike.
    explosion = levels.explosion * (functions.layer is None or ~functions.layer.present)
    result, fault = verdict(doubts, frozen(explosion), lost, frozen(horizon))

    last_pilot = frozen(horizon) * (1 - found.times), found.nodes, found.trusted, found.marginals
    variables, cycles = (functions.velocity, land.warp, form), functions.domain.cycles if functions.domain else ()
    snapshots, choice = (merged(levels.snapshots), jnp.asarray(FIRST)) if m else (levels.snapshots, None)
    rivals = frozen(rivals_of(functions, land, levels, sizes))
    surface = GridSurface(
        *variables, land.limits, horizon, times, stretches, knots, snapshots, rivals, *last_pilot, choice, cycles
    )
    fault = fault._replace(x=in_frame(functions.velocity, fault.x, fault.t - frozen(horizon)))
    return Outcome(form.outer(value), form.outer(finest), errors, surface, steps, result, fault=fault)


def _snapshot_times(functions: Pointwise, horizon: Array, sizes: Sizes) -> tuple[Array, Array | None, Any]:
    """The `times` and the `stretches` of the surface, and the steps of the coarsest run."""
    if functions.stationary:
        return 0 * horizon[None], None, 1
    course, dtype = Course.of(functions.calendar, horizon, sizes.marks), horizon.dtype
    steps = (course.last - course.first).sum()
    if functions.calendar is None:
        return horizon * graded(np.array(sizes.marks) / sizes.marks[-1]).astype(dtype), None, steps
    early, late, count, place, _ = functions.calendar.timetable(horizon, len(sizes.marks) - 1, backwards=True)
    times = horizon - late + (late - early) * graded(course.last.astype(dtype) / course.steps.astype(dtype))
    firsts = jnp.arange(len(place), dtype=place.dtype) - place
    return times, firsts[:, None] + jnp.stack([0 * count, count], axis=1), steps
