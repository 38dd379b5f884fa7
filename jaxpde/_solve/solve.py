"""`solve`: check, then plan, run and conclude, as often as the result calls for."""

from jaxtyping import Array

from jaxpde._methods import Method
from jaxpde._problem import Problem, Region
from jaxpde._scheme import AnyScheme
from jaxpde._solve.conclude import Attempt, conclude
from jaxpde._solve.failures import report
from jaxpde._solve.plan import Plan, make_plan
from jaxpde._solve.refine import towards_tolerance, with_retries
from jaxpde._solve.request import Request, check
from jaxpde._solve.solution import Solution
from jaxpde._support import checks, one_blas_thread
from jaxpde._tracing import overlapped, usual_rules


@usual_rules()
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
        method: `Grid()`, the default up to three dimensions; `Tree()`, the default there if `steps` or `scheme` is
            given; `Learned()`, the default above, and in three for stationary control with no noise; or
            `Regression(...)`.
        steps: The number of time steps. `Grid` rounds it up to a multiple of four.
        scheme: A `Scheme` or a `GaussianScheme`. By default, the one that `analyse` recommends. `Grid` uses only its
            coordinates.
        tol: Refine until `error` is at most this. It is the one option that cannot be jitted.
        key: A JAX random key. `Grid` and `Tree` ignore it, and the other methods need it.
        throw: Whether a failure raises. If not, it sets `result` and makes `value` NaN.
        progress: Whether to draw a progress bar on standard error.
        region: `Region(x=(low, high))` makes `evaluate(0, x)` cover that box, so one solve gives many starts.
        budget: Seconds that refining towards `tol` may take. No solve starts that is expected to overrun them.

    Example:
        ```python
        print(jp.solve(problem).value)  # ≈ 0.60653
        ```
    """
    options = {"steps": steps, "scheme": scheme, "key": key, "region": region, "tol": tol, "budget": budget}
    request = check(problem, method, **options, throw=throw, progress=progress)
    with request.progress.shown():
        attempt = with_retries(_attempt, request)
        while finer := towards_tolerance(attempt):
            attempt = _attempt(finer)
    return report(attempt)


def _attempt(request: Request) -> Attempt:
    plan = make_plan(request)
    with one_blas_thread(request.method.random):
        attempt = _run_and_conclude(plan)
        checks.concrete(attempt.solution.error)  # Waits for the stages, unless they are only being traced.
    return attempt


@overlapped
def _run_and_conclude(plan: Plan) -> Attempt:
    method = plan.request.method
    plan = plan._replace(task=method.prepare(plan.task, plan.request.scheme is not None))
    return conclude(plan, method.run(plan.task))
