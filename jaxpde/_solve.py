"""The two entry points, `solve` and `analyse`."""

import functools
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._analysis.analysis import Analysis, assess
from jaxpde._analysis.probes import all_finite, keep, probes_at
from jaxpde._analysis.region import Region, as_region
from jaxpde._core import checks
from jaxpde._core.blas import one_blas_thread
from jaxpde._core.compiling import compiled
from jaxpde._core.equation import Equation
from jaxpde._core.problem import Problem
from jaxpde._core.progress import Progress
from jaxpde._core.results import RESULTS, first_failure
from jaxpde._core.scheme import AnyScheme, Scheme
from jaxpde._core.traced import frozen, refuse_second_derivative
from jaxpde._failures import checked, known_failure, known_to_be, raise_bad_input, raise_failure, warn_of_doubts
from jaxpde._methods.base import Method, Outcome, Task
from jaxpde._methods.learned import Learned
from jaxpde._methods.tree import Tree
from jaxpde._plan import STRONG_REVERSION, Plan, check_arguments, make_plan, plan_solve, settle, surroundings
from jaxpde._retry import Request, Settings, refined, retry
from jaxpde._solution import Natural, Solution

_SECOND_DERIVATIVE = (
    "A second derivative through `solve` is right only under `Tree`, with G and g smooth and no obstacle: autodiff "
    "misses what a kink or a change of control adds. Use `solution.hessian` for the second derivative in x0, or take "
    "differences of the first derivative."
)
_LARGEST_DEFAULT_TREE = 3
# An error, or a gap from the scheme's own value, is a blow-up if it is this many times what g and G can give to u
# and also comparable to the value.
_BLOW_UP = 10.0


def solve(
    problem: Problem,
    method: Method | None = None,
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
        method: `Tree()`, the default up to three dimensions; `Learned()`, the default above; or `Regression(...)`.
        steps: The number of time steps.
        scheme: A `Scheme` or a `GaussianScheme`. By default, the one that `analyse` recommends.
        tol: Refine until `error` is at most this. It is the one option that cannot be jitted.
        key: A JAX random key. `Tree` ignores it, and the other methods need it.
        throw: Whether a failure raises. If not, it sets `result` and makes `value` NaN.
        progress: Whether to draw a progress bar on standard error.
        region: `Region(x=(low, high))` makes `evaluate(0, x)` cover that box, so one solve gives many starts.
        budget: Seconds that refining towards `tol` may take. No solve starts that is expected to overrun them.
    """
    check_arguments(problem, scheme)
    method = default_method(problem, scheme) if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an instance such as Tree(), Learned() or Regression(basis), not {method!r}.")
    if method.random and key is None:
        raise ValueError(f"{type(method).__name__} is a random method, so it needs `key`: pass key=jax.random.key(0).")
    key = checks.prng_key(key) if method.random else jax.random.key(0)
    free, steps = steps is None, _steps(problem, method, steps)
    starts = as_region(region)
    if any(bounds is not None for bounds in (starts.t, starts.y, starts.z, starts.gamma)):
        raise ValueError("The `region` of a solve may bound only `x`. The other bounds are for `analyse`.")
    if tol is not None:
        tol, budget = checks.positive_number("tol", tol), checks.positive_number("budget", budget)
    method.check(problem, scheme, steps)
    problem, digest = settle(problem, scheme, starts, *method.functions(), log_value=method.any_value_scale)
    bar, random, team = Progress(bool(progress)), method.random, method.team

    @functools.cache
    def prepare(steps: int, reach: float | None) -> tuple[Plan, Task]:
        probed = Region()
        if reach is not None:
            _, usual = prepare(steps, None)
            probed = surroundings(usual.equation, usual.cloud, reach)
        plan, equation, stream = plan_solve(problem, scheme, steps, starts, probed, key, random, digest)
        if throw:
            raise_bad_input(plan)
        return plan, Task(equation, scheme or plan.scheme, plan.cloud, plan.starts, plan.size, stream, steps, bar, team)

    def attempt(settings: Settings) -> tuple[Plan, Solution, Array]:
        plan, task = prepare(settings.steps, settings.reach)
        with one_blas_thread():
            outcome = settings.method.run(task)
            solution = _conclude(task, plan, outcome, type(method).__name__, random)
            checks.concrete(solution.error)  # Waits for the stages, unless they are only being traced.
        return plan, solution, outcome.misfit

    request = Request(problem, method, free, scheme is None, lambda steps, reach: prepare(steps, reach)[1])
    bar.begin()
    try:
        started, tried = time.monotonic(), [Settings(method, steps)]
        plan, task = prepare(steps, None)
        if checks.concrete(plan.reversion > STRONG_REVERSION):
            adapted, wanted = method.for_reversion(task, float(plan.reversion))
            tried = [Settings(adapted, max(steps, wanted) if free else steps)]
        plan, solution, misfit = attempt(tried[-1])
        while settings := retry(request, tried, solution):
            settings.method.check(problem, None, settings.steps)
            tried.append(settings)
            plan, solution, misfit = attempt(settings)

        last = started
        while tol is not None and _error(solution) > tol and not known_failure(solution.result):
            parts = {name: float(checks.concrete(size)) for name, size in vars(solution.error_parts).items()}  # type: ignore[arg-type]
            finer = refined(problem, tried[-1], max(parts, key=parts.__getitem__), _error(solution) / tol)
            now = time.monotonic()
            if finer is None or now + 3 * (now - last) > started + budget:
                unmet = RESULTS.tolerance_not_met, jnp.nan * solution.value
                solution = eqx.tree_at(lambda s: (s.result, s.value), solution, unmet)
                break
            tried, last = [*tried, finer], now
            plan, solution, misfit = attempt(finer)
    finally:
        bar.end()

    if throw:
        raise_failure(problem, plan, solution)
        if not known_to_be(solution.result, RESULTS.successful):
            solution = solution.result.error_if(solution, solution.result != RESULTS.successful)
    warn_of_doubts(solution, misfit)
    return solution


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
        steps: The number of time steps. By default, what `solve` would take.
        region: Where to probe, in place of the default for each argument that it bounds.
        key: Varies the probes. Without one, they are the same each time.
    """
    check_arguments(problem, scheme)
    method = default_method(problem, scheme)
    key = jax.random.key(0) if key is None else checks.prng_key(key)
    steps, region = _steps(problem, method, steps), as_region(region)
    problem, digest = settle(problem, scheme, region)
    plan, analysis = _analyse(problem, scheme, steps, region, key, method.random, digest)
    return checked(plan, analysis)


def default_method(problem: Problem, scheme: AnyScheme | None) -> Method:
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
    problem: Problem, scheme: AnyScheme | None, steps: int, region: Region, key: Array, sampled: bool, _: bytes
) -> tuple[Plan, Analysis]:
    plan, equation = make_plan(frozen(Equation(problem)), scheme, steps, Region(), region, key, sampled)
    return plan, assess(equation, plan.scheme, plan.probes, equation.horizon / steps)


@compiled(optimise=False)
def _conclude(task: Task, plan: Plan, outcome: Outcome, method: str, random: bool) -> Solution:
    equation, scheme, met = frozen((task.equation, task.scheme, outcome.met))
    if random or not equation.smooth:
        outcome = refuse_second_derivative(outcome, _SECOND_DERIVATIVE)
    probes = probes_at(equation, *met)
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
    # A product, so that the derivatives of a failed solve are NaN too, not zero.
    trust = jnp.where(result == RESULTS.successful, 1, jnp.nan).astype(equation.dtype)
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
        analysis=analysis,
        result=result,
        steps=task.steps,
        method=method,
        _surface=Natural(outcome.surface, task.equation),
        _x0=chart.outer(task.equation.at_rest(0, task.equation.x0)),
        _sensitivity=sensitivity,
        _horizon=equation.horizon,
    )
