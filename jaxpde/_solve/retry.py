"""What `solve` tries next, outside `jit`, when its own choice of settings has failed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxpde._methods import Method, Task, Tree, spanning_width
from jaxpde._problem import Problem
from jaxpde._solve.failures import known_to_be
from jaxpde._solve.solution import Solution
from jaxpde._support import RESULTS

# Five widenings make the lattice 7.6 times as wide.
_WIDENINGS = 5
# A diffusion that grows with the state can be too large, far out on the lattice, for a scheme that suits the paths.
# The scheme is then chosen for a box of so many standard deviations, and the lattice ends there.
_REACHES = (7.0, 11.0, 17.0)


class Settings(NamedTuple):
    """`reach` is the box, in standard deviations, that the scheme is chosen for. None leaves it to the probes.

    `method` is a `Method` or a `Grid`. For the latter, `steps` may be None.
    """

    method: Any
    steps: Any
    reach: float | None = None


class Request(NamedTuple):
    """What the user gave, which a retry keeps to. `task(steps, reach)` plans a solve."""

    problem: Problem
    method: Method
    free_steps: bool
    free_scheme: bool
    task: Callable[[int, float | None], Task]


def retry(request: Request, tried: list[Settings], solution: Solution) -> Settings | None:
    """The next settings, given the solution from the last of those tried."""
    (method, steps, reach), asked = tried[-1], request.method
    blew_up = any(known_to_be(solution.result, code) for code in (RESULTS.diverged, RESULTS.drift_too_strong))
    first_blew_up = blew_up and len(tried) == 1 and request.free_scheme
    if not isinstance(asked, Tree):
        # The noise in a sampled Hessian shrinks with the step.
        return Settings(method, 2 * steps) if first_blew_up and request.free_steps else None
    if asked.width is not None:
        return None
    narrow = known_to_be(solution.result, RESULTS.lattice_too_narrow)
    if reach is None and narrow:
        return refined(request.problem, tried[-1], "model", 1) if len(tried) <= _WIDENINGS else None
    outgrown = first_blew_up and request.task(steps, None).equation.diffusion_varies("x")
    if (outgrown or narrow) and len(tried) <= len(_REACHES):
        reach = _REACHES[len(tried) - 1]
        return Settings(Tree(spanning_width(request.task(steps, reach), reach), memory=asked.memory), steps, reach)
    return None


def refined(problem: Problem, settings: Settings, part: str, excess: float) -> Settings | None:
    """Settings that shrink this part of the error, unless they would not fit in memory."""
    method, steps = settings.method.refined(part, excess, problem, settings.steps)
    try:
        method.check(problem, None, steps)
    except ValueError:
        return None
    return Settings(method, steps, settings.reach)
