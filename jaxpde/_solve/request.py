"""The arguments of a solve: checked, with defaults filled in and the user's functions read."""

import time
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from jaxpde._methods import LARGEST_DIMENSION, Grid, Learned, Logarithms, Method, Tree
from jaxpde._problem import (
    Argument,
    Chart,
    Equation,
    Exponential,
    FromPole,
    InExponential,
    LogCoordinates,
    Problem,
    Region,
    as_region,
    surely_instant,
)
from jaxpde._scheme import (
    AnyScheme,
    Followed,
    Misshapen,
    Scheme,
    Utility,
    find_exponential,
    find_logarithms,
    find_misshapen,
    find_utility,
    follow_pole,
    read_scheme,
)
from jaxpde._support import Progress, checks, concrete, may_be, replaced
from jaxpde._tracing import at_once, compiled, frozen


class Request(NamedTuple):
    """`starts` is the user's `region`, and `probed` a box to choose the scheme for. Times are `time.monotonic`'s."""

    problem: Problem
    method: Method
    steps: int | None
    scheme: AnyScheme | None
    starts: Region
    key: Array | None
    throw: bool
    progress: Progress
    tol: float | None
    began: float
    deadline: float
    misshapen: Misshapen | None
    probed: Region = Region()


def check(
    problem: Any, method: Any, *, steps: Any, scheme: Any, key: Any, region: Any, tol: Any, budget: Any, **flags: Any
) -> Request:
    check_arguments(problem, scheme)
    if method is None:
        on_grid = (problem._feature or (steps is None and scheme is None)) and Grid.suits(problem)
        method = Learned() if _is_plant(problem) else Grid() if on_grid else default_method(problem, scheme)
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an instance such as Grid(), Learned() or Regression(basis), not {method!r}.")
    if method.random and key is None:
        raise ValueError(f"{type(method).__name__} is a random method, so it needs `key`: pass key=jax.random.key(0).")
    key = checks.prng_key(key) if method.random else None
    steps, starts = None if steps is None else checks.whole_number("steps", steps), as_region(region)
    if any(bounds is not None for bounds in (starts.t, starts.y, starts.z, starts.gamma)):
        raise ValueError("The `region` of a solve may bound only `x`. The other bounds are for `analyse`.")
    tol, budget = (None, 0) if tol is None else map(checks.positive_number, ("tol", "budget"), (tol, budget))
    method.check(problem, scheme, steps or method.default_steps(problem))
    problem, scheme = read_functions(problem, scheme, starts, method.logarithms, flags["throw"])
    if not isinstance(method, Grid) and surely_instant(problem._branches):
        raise ValueError(
            "The generator is an inequality with a push, a switch or a cost of stopping, which only `Grid()` treats, "
            "in up to three dimensions. In more, state a payoff for stopping as `obstacle=`, or bound the act's speed, "
            "as in `waiting + 10 * jnp.maximum(1 - z[0], 0)`."
        )
    if (misshapen := _misshapen(problem)) and flags["throw"]:
        misshapen.raise_if_seen()
    now, progress = time.monotonic(), Progress(bool(flags["progress"]))
    return Request(
        problem, method, steps, scheme, starts, key, flags["throw"], progress, tol, now, now + budget, misshapen
    )


def check_arguments(problem: Any, scheme: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a Problem(generator, terminal, x0=..., horizon=...), not a {type(problem).__name__}."
        )
    if scheme is not None and not isinstance(scheme, AnyScheme):
        raise TypeError(f"`scheme` must be a Scheme(p, sigma0), a GaussianScheme or None, but is {scheme!r}.")


def check_plain(problem: Any, scheme: Any, name: str) -> None:
    """For what studies the scheme's steps from a terminal function."""
    check_arguments(problem, scheme)
    if problem.horizon is None or problem.components:
        raise ValueError(f"`{name}` cannot treat {problem._feature}. Solve it, and read `solution.analysis`.")


def _is_plant(problem: Problem) -> bool:
    """Whether it is steered for ever in three dimensions, with no noise and nothing else stated.

    `Grid`'s pilot has few nodes there. Its own diffusion then spreads the paths, and more so as the grid widens.
    """
    stated = problem.obstacle or problem.boundary or problem.jumps or problem.components
    stated = stated or getattr(problem, "ergodic", False)
    if problem.horizon is not None or problem.dimension != LARGEST_DIMENSION or stated:
        return False
    read = problem._read()
    if surely_instant(read._branches):
        return False
    generator: Any = frozen(read.generator)
    return not generator.depends_on([Argument.GAMMA]) and bool(generator.slopes_read([Argument.Z])[0])


def default_method(problem: Problem, scheme: AnyScheme | None) -> Method:
    """The one that runs the paper's scheme."""
    recombines = scheme is None or (isinstance(scheme, Scheme) and scheme.constant)
    return Tree() if recombines and not problem.jumps and problem.dimension <= LARGEST_DIMENSION else Learned()


def read_functions(
    problem: Problem, scheme: AnyScheme | None, region: Region, logs: Logarithms = "state and value", throw: bool = True
) -> tuple[Problem, AnyScheme | None]:
    """The problem and the scheme with their functions read, and the first in the coordinates to solve it in.

    They are the scheme's, or else the problem's. Failing both, and with no scheme, a pole and `logs` are looked for.
    """
    if isinstance(scheme, Scheme) and scheme.coordinates is not None:
        problem = problem._in(scheme.coordinates)
    problem = problem._read()
    chosen = scheme is None and problem.coordinates is None
    if chosen and (shifted := _from_pole(problem, region, logs == "all", throw)):
        problem = problem._in(shifted)
    if logs and chosen and (found := _logarithms(problem, logs)):
        state, value = concrete(found.state), 0 if found.value is None else concrete(found.value)
        chart = problem.coordinates or Chart()
        if state is None or value is None:  # Under `jit` the choice is traced.
            problem = problem._in(chart.in_logarithms(found))
        elif state.any() or value:
            problem = problem._in(chart.in_logarithms(LogCoordinates(state, value=value)))
    if logs not in (None, "state") and chosen and problem.boundary and (exponential := _exponential(problem)):
        logged = getattr(problem.coordinates, "state", False)
        if may_be(exponential.kappa):
            problem = replaced(problem, coordinates=InExponential(logged, exponential))
    if problem.coordinates is not None:
        for corner in region.box("x", problem.x0.shape, problem.x0.dtype) or ():
            problem.coordinates.check("region", corner)
    return problem, read_scheme(scheme, problem.x0)


def _from_pole(problem: Problem, region: Region, squares: bool, throw: bool) -> FromPole | None:
    """Under `jit` it may turn out to be at zero throughout, which costs as much to compile as if it moved.

    So if only `x0` is traced, a start of ones first says whether it can move at all.
    """
    stand_in = replaced(problem, x0=np.ones(problem.dimension, problem.x0.dtype))
    if concrete(problem.x0) is None and _at_rest(at_once(_utility, stand_in, squares)):
        return None
    if (utility := _utility(problem, squares)) is None or _at_rest(utility):
        return None
    found = _followed(problem, utility, region)
    if not may_be(found.present):
        return None
    if throw:
        found.raise_if_beyond(problem.x0)
    return found.chart if may_be(found.tilts) else found.chart.level()


def _at_rest(utility: Utility | None) -> bool:
    return utility is None or not (may_be(utility.shifted) or may_be(utility.clipped))


@compiled(optimise=False)
def _utility(problem: Problem, squares: bool) -> Utility | None:
    return find_utility(frozen(problem), squares)


@compiled(optimise=False)
def _followed(problem: Problem, utility: Utility, region: Region) -> Followed:
    x0 = problem.x0
    return follow_pole(*frozen((problem, utility, region.box("x", x0.shape, x0.dtype) or (x0, x0))))


@compiled(optimise=False)
def _misshapen(problem: Problem) -> Misshapen | None:
    return find_misshapen(frozen(problem))


@compiled(optimise=False)
def _logarithms(problem: Problem, logs: Logarithms) -> LogCoordinates | None:
    return find_logarithms(frozen(Equation(problem)), logs != "state", logs == "all")


@compiled(optimise=False)
def _exponential(problem: Problem) -> Exponential | None:
    return find_exponential(frozen(Equation(problem)))
