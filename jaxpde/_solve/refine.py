"""What `solve` tries next, outside `jit`: after its own choice of settings has failed, and towards `tol`."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpde._methods import Task, Tree
from jaxpde._problem import Region
from jaxpde._solve.conclude import Attempt
from jaxpde._solve.plan import make_plan
from jaxpde._solve.request import Request
from jaxpde._support import RESULTS, checks, known_failure, known_to_be
from jaxpde._tracing import frozen

# Five widenings make the lattice 7.6 times as wide.
_WIDENINGS = 5
# A diffusion that grows with the state can be too large, far out on the lattice, for a scheme that suits the paths.
# The scheme is then chosen for a box of so many standard deviations, and the lattice ends there.
_REACHES = (7.0, 11.0, 17.0)
# A refined solve is expected to take this many times as long as the last.
_SLOWDOWN = 3


def with_retries(solve: Callable[[Request], Attempt], request: Request) -> Attempt:
    """Only what the user left open is changed. `Grid` never fails in these ways."""
    attempt, method = solve(request), request.method
    first = attempt.plan
    blew_up = request.scheme is None and known_to_be(
        attempt.solution.result, RESULTS.diverged, RESULTS.drift_too_strong
    )
    if method.samples_hessians and blew_up and request.steps is None:
        return solve(request._replace(steps=2 * first.task.steps))
    if not isinstance(method, Tree):
        return attempt
    if method.width is None and blew_up and first.task.equation.diffusion_varies("x"):
        for reach in _REACHES:
            wider = first.request._replace(probed=_surroundings(first.task, reach))
            attempt = solve(wider._replace(method=method.spanning(make_plan(wider).task, reach)))
            if not known_to_be(attempt.solution.result, RESULTS.lattice_too_narrow):
                break
    elif method.width is None:
        for _ in range(_WIDENINGS):
            narrow = known_to_be(attempt.solution.result, RESULTS.lattice_too_narrow)
            if narrow and (finer := _finer(attempt, "model", 1)):
                attempt = solve(finer)
    return attempt


def _surroundings(task: Task, deviations: float) -> Region:
    """A box, in the user's coordinates, that holds this many standard deviations of the state."""
    equation = frozen(task.equation)
    reach = task.cloud.reach(equation.x0, deviations)
    ends = [equation.at_rest(k * equation.horizon, equation.x0 + side * reach) for k in (0, 1) for side in (-1, 1)]
    corners = jax.vmap(equation.chart.outer)(jnp.stack(ends))
    return Region(x=(corners.min(axis=0), corners.max(axis=0)))


def towards_tolerance(attempt: Attempt) -> Request | None:
    """A request that shrinks the largest part of the error, if that is wanted and there is time."""
    request, excess, now = attempt.plan.request, over_tolerance(attempt), time.monotonic()
    if not excess or now + _SLOWDOWN * (now - request.began) > request.deadline:
        return None
    parts = vars(frozen(attempt.solution.error_parts))
    return _finer(attempt, max(parts, key=lambda name: parts[name].max()), excess)


def over_tolerance(attempt: Attempt) -> float | None:
    """`error / tol`, if that is above one and the solve has not failed."""
    if (tol := attempt.plan.request.tol) is None or known_failure(attempt.solution.result):
        return None
    if (error := checks.concrete(attempt.solution.error)) is None:
        raise TypeError("`tol` refines in a Python loop, so it cannot run under jit or vmap. Set `steps` instead.")
    return float(error.max()) / tol if error.max() > tol else None


def _finer(attempt: Attempt, part: str, excess: float) -> Request | None:
    """Settings that shrink this part of the error, unless they would not fit in memory."""
    request = attempt.plan.request
    method, steps = request.method.refined(part, excess, attempt.plan.task.equation, attempt.solution.steps)
    try:
        method.check(request.problem, None, steps)
    except ValueError:
        return None
    return request._replace(method=method, steps=steps, began=time.monotonic())
