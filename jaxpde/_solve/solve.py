"""The two entry points, `solve` and `analyse`."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods import LARGEST_DIMENSION, Fault, Grid, Learned, Method, Outcome, Task, Tree
from jaxpde._problem import Equation, Problem, Region, as_region
from jaxpde._scheme import Analysis, AnyScheme, Scheme, all_finite, assess, keep, probes_at
from jaxpde._solve.failures import checked, known_failure, known_to_be, raise_bad_input, raise_failure, warn_of_doubts
from jaxpde._solve.gridded import solve_on_grid
from jaxpde._solve.plan import STRONG_REVERSION, Plan, check_arguments, make_plan, plan_solve, settle, surroundings
from jaxpde._solve.retry import Request, Settings, refined, retry
from jaxpde._solve.solution import FixedSteps, Solution, UserSurface, once_differentiable, trust_of
from jaxpde._support import RESULTS, Progress, checks, first_failure, one_blas_thread
from jaxpde._tracing import compiled, frozen, usual_rules

_LARGEST_DEFAULT_TREE = 3
# An error, or a gap from the scheme's own value, is a blow-up if it is this many times what g and G can give to u
# and also comparable to the value.
_BLOW_UP = 10.0


@usual_rules()
def solve(
    problem: Problem,
    method: Method | Grid | None = None,
    *,
    steps: int | None = None,
    scheme: AnyScheme | None = None,
    tol: float | None = None,
    key: Array | None = None,
    throw: bool = True,
    progress: bool = False,
    region: Region | None = None,
    budget: float = 300.0,
) -> Solution:
    """Solves the problem. Whatever is None is chosen from it.

    Args:
        problem: The equation.
        method: `Grid()`, the default up to three dimensions; `Tree()`, the default there if `steps` or `scheme` is
            given; `Learned()`, the default above; or `Regression(...)`.
        steps: The number of time steps. `Grid` rounds it up to a multiple of four.
        scheme: A `Scheme` or a `GaussianScheme`. By default, the one that `analyse` recommends. `Grid` uses only its
            coordinates.
        tol: Refine until `error` is at most this. It is the one option that cannot be jitted.
        key: A JAX random key. `Grid` and `Tree` ignore it, and the other methods need it.
        throw: Whether a failure raises. If not, it sets `result` and makes `value` NaN.
        progress: Whether to draw a progress bar on standard error.
        region: `Region(x=(low, high))` makes `evaluate(0, x)` cover that box, so one solve gives many starts.
        budget: Seconds that refining towards `tol` may take. No solve starts that is expected to overrun them.
    """
    check_arguments(problem, scheme)
    if method is None:
        on_grid = steps is None and scheme is None and problem.dimension <= LARGEST_DIMENSION
        method = Grid() if on_grid else default_method(problem, scheme)
    if not isinstance(method, Method | Grid):
        raise TypeError(f"`method` must be an instance such as Grid(), Learned() or Regression(basis), not {method!r}.")
    if method.random and key is None:
        raise ValueError(f"{type(method).__name__} is a random method, so it needs `key`: pass key=jax.random.key(0).")
    key = checks.prng_key(key) if method.random else None
    steps, starts = None if steps is None else checks.whole_number("steps", steps), as_region(region)
    if any(bounds is not None for bounds in (starts.t, starts.y, starts.z, starts.gamma)):
        raise ValueError("The `region` of a solve may bound only `x`. The other bounds are for `analyse`.")
    if tol is not None:
        tol, budget = checks.positive_number("tol", tol), checks.positive_number("budget", budget)

    bar = Progress(bool(progress))
    if isinstance(method, Grid):
        problem, first, attempt = _on_grid(problem, method, steps, scheme, starts, bar)
    else:
        problem, first, attempt = _by_scheme(problem, method, steps, scheme, starts, bar, key, throw)
    bar.begin()
    try:
        started = time.monotonic()
        run = first()
        if tol is not None:
            run = _refine(problem, run, attempt, tol, started, budget)
    finally:
        bar.end()

    solution = run.solution
    if throw:
        raise_failure(problem, run.evidence, solution)
        if not known_to_be(solution.result, RESULTS.successful):
            solution = solution.result.error_if(solution, solution.result != RESULTS.successful)
    if run.misfit is not None:
        warn_of_doubts(solution, run.misfit)
    return solution


class _Run(NamedTuple):
    """`evidence` locates a failure. `misfit` is None if the paper's scheme was not run."""

    settings: Settings
    solution: Solution
    evidence: Plan | Fault
    misfit: Array | None


# The problem in the coordinates that it is solved in, a first run, and a run with other settings.
_Runner = tuple[Problem, Callable[[], _Run], Callable[[Settings], _Run]]


def _on_grid(
    problem: Problem, grid: Grid, steps: int | None, scheme: AnyScheme | None, starts: Region, bar: Progress
) -> _Runner:
    grid.check(problem, scheme, steps)
    problem, scheme = settle(problem, scheme, starts, logs=False)

    def attempt(settings: Settings) -> _Run:
        sizes = settings.method.sizes(problem, settings.steps)
        solution, fault = solve_on_grid(problem, sizes, scheme, starts, bar)
        if settings.steps is not None:
            solution = dataclasses.replace(solution, _steps=FixedSteps(sizes.largest_factor * sizes.marks[-1]))
        return _Run(settings, solution, fault, None)

    return problem, functools.partial(attempt, Settings(grid, steps)), attempt


def _by_scheme(
    problem: Problem,
    method: Method,
    asked_steps: int | None,
    scheme: AnyScheme | None,
    starts: Region,
    bar: Progress,
    key: Array | None,
    throw: bool,
) -> _Runner:
    free, steps = asked_steps is None, _steps(problem, method, asked_steps)
    method.check(problem, scheme, steps)
    problem, scheme = settle(problem, scheme, starts, log_value=method.any_value_scale)
    random, devices, seed = method.random, method.devices, jax.random.key(0) if key is None else key

    @functools.cache
    def prepare(steps: int, reach: float | None) -> tuple[Plan, Task]:
        probed = Region()
        if reach is not None:
            _, usual = prepare(steps, None)
            probed = surroundings(usual.equation, usual.cloud, reach)
        plan, equation, stream = plan_solve(problem, scheme, steps, starts, probed, seed, random)
        if throw:
            raise_bad_input(plan)
        return plan, Task(
            equation, scheme or plan.scheme, plan.cloud, plan.starts, plan.size, stream, steps, bar, devices
        )

    def attempt(settings: Settings) -> _Run:
        plan, task = prepare(settings.steps, settings.reach)
        with one_blas_thread():
            outcome = settings.method.run(task)
            solution = _conclude(task, plan, outcome, type(method).__name__, random)
            checks.concrete(solution.error)  # Waits for the stages, unless they are only being traced.
        return _Run(settings, solution, plan, outcome.misfit)

    def first() -> _Run:
        request = Request(problem, method, free, scheme is None, lambda steps, reach: prepare(steps, reach)[1])
        tried, (plan, task) = [Settings(method, steps)], prepare(steps, None)
        if checks.concrete(plan.reversion > STRONG_REVERSION):
            adapted, wanted = method.for_reversion(task, float(plan.reversion))
            tried = [Settings(adapted, max(steps, wanted) if free else steps)]
        run = attempt(tried[-1])
        while settings := retry(request, tried, run.solution):
            settings.method.check(problem, None, settings.steps)
            tried.append(settings)
            run = attempt(settings)
        return run

    return problem, first, attempt


def _refine(
    problem: Problem, run: _Run, attempt: Callable[[Settings], _Run], tol: float, started: float, budget: float
) -> _Run:
    """Shrinks the largest part of the error until all of it is at most `tol`."""
    last = started
    while _error(solution := run.solution) > tol and not known_failure(solution.result):
        parts = {name: float(checks.concrete(size)) for name, size in vars(solution.error_parts).items()}  # type: ignore[arg-type]
        settings = run.settings._replace(steps=solution.steps)
        finer = refined(problem, settings, max(parts, key=parts.__getitem__), _error(solution) / tol)
        now = time.monotonic()
        if finer is None or now + 3 * (now - last) > started + budget:
            unmet = RESULTS.tolerance_not_met, jnp.nan * solution.value
            return run._replace(solution=eqx.tree_at(lambda s: (s.result, s.value), solution, unmet))
        run, last = attempt(finer), now
    return run


@usual_rules()
def analyse(
    problem: Problem,
    scheme: AnyScheme | None = None,
    *,
    steps: int | None = None,
    region: Region | None = None,
    key: Array | None = None,
) -> Analysis:
    """Checks a scheme's monotonicity at probe points, or recommends a scheme if none is given.

    Args:
        problem: The equation.
        scheme: The scheme to check.
        steps: The number of time steps. By default, what `Tree` or `Learned` would take.
        region: Where to probe, in place of the default for each argument that it bounds.
        key: Varies the probes. Without one, they are the same each time.
    """
    check_arguments(problem, scheme)
    method = default_method(problem, scheme)
    key = jax.random.key(0) if key is None else checks.prng_key(key)
    steps, region = _steps(problem, method, steps), as_region(region)
    problem, scheme = settle(problem, scheme, region)
    plan, analysis = _analyse(problem, scheme, steps, region, key, method.random)
    return checked(plan, analysis)


def default_method(problem: Problem, scheme: AnyScheme | None) -> Method:
    """The one that runs the paper's scheme."""
    recombines = scheme is None or (isinstance(scheme, Scheme) and scheme.constant)
    return Tree() if recombines and problem.dimension <= _LARGEST_DEFAULT_TREE else Learned()


def _steps(problem: Problem, method: Method, steps: Any) -> int:
    if steps is None:
        return method.default_steps(problem.dimension, problem.x0.dtype)
    return checks.whole_number("steps", steps)


def _error(solution: Solution) -> float:
    error = checks.concrete(solution.error)
    if error is None:
        raise TypeError("`tol` refines in a Python loop, so it cannot run under jit or vmap. Set `steps` instead.")
    return float(error)


@compiled(optimise=False)
def _analyse(
    problem: Problem, scheme: AnyScheme | None, steps: int, region: Region, key: Array, sampled: bool
) -> tuple[Plan, Analysis]:
    plan, equation = make_plan(frozen(Equation(problem)), scheme, steps, Region(), region, key, sampled)
    return plan, assess(equation, plan.scheme, plan.probes, equation.horizon / steps)


@compiled(optimise=False)
def _conclude(task: Task, plan: Plan, outcome: Outcome, method: str, random: bool) -> Solution:
    equation, scheme, visited = frozen((task.equation, task.scheme, outcome.visited))
    if random or not equation.smooth:
        outcome = once_differentiable(outcome)
    probes = probes_at(equation, *visited)
    probes = keep(probes, jax.vmap(all_finite)(*probes.slope))
    analysis = assess(equation, scheme, probes, equation.horizon / task.steps)
    errors = frozen(outcome.errors)
    error = errors.time_step + errors.model + errors.sampling
    doubt = jnp.maximum(error, jnp.abs(outcome.scheme_value - outcome.value))
    blown_up = (doubt > _BLOW_UP * plan.size) & (doubt > jnp.abs(outcome.value) / 2)
    result = first_failure(
        (plan.result != RESULTS.successful, plan.result),
        (~all_finite(outcome.value, outcome.scheme_value, error) | blown_up, plan.suspect),
        (outcome.result != RESULTS.successful, outcome.result),
    )
    trust = trust_of(result, equation.dtype)
    # Zero, with the derivative that a random method's forward pass found and its fits do not carry.
    sensitivity = jnp.nan_to_num(outcome.value - frozen(outcome.value)) if random else jnp.zeros_like(error)
    chart, obstacle, value = equation.chart, task.equation.obstacle, outcome.value
    if obstacle is not None:
        value = jnp.maximum(value, obstacle(jnp.zeros_like(value), task.equation.x0))
    stretch = frozen(jnp.maximum(chart.stretch(value - error), chart.stretch(value + error)))
    return Solution(
        value=trust * chart.outer_value(value),
        error=stretch * error,
        error_parts=jax.tree.map(lambda part: stretch * part, errors),
        estimate=chart.outer_value(value),
        scheme_value=chart.outer_value(outcome.scheme_value + sensitivity),
        result=result,
        method=method,
        _analysis=analysis,
        _steps=FixedSteps(task.steps),
        _surface=UserSurface(outcome.surface, task.equation),
        _x0=chart.outer(task.equation.at_rest(0, task.equation.x0)),
        _sensitivity=sensitivity,
        _horizon=equation.horizon,
    )
