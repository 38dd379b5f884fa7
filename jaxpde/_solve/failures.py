"""Turning result codes into exceptions, and doubts into warnings, with the detail that concrete values allow."""

import warnings
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpde._methods import Fault
from jaxpde._problem import Equation, Problem
from jaxpde._scheme import Analysis, Witness, terminal_jet
from jaxpde._solve.plan import Plan
from jaxpde._solve.solution import Solution
from jaxpde._support import brief, concrete
from jaxpde._support.results import RESULTS, AccuracyWarning, BadInputError, MonotonicityWarning, SolveError, message_of
from jaxpde._tracing import frozen

Result = TypeVar("Result")

# A model this far off, relative to the solution's own variation, has missed part of its shape.
_POOR_FIT = 0.2
# The search for a NaN covers this many standard deviations, about as far as the widest default lattice.
_SEARCH_RADIUS, _SEARCH_POINTS = 12.0, 1024


def known_to_be(result: RESULTS, code: Any) -> bool:
    """False under `jit` and `vmap`, where the result is not known yet."""
    return bool(concrete(result == code))


def known_failure(result: RESULTS) -> bool:
    return bool(concrete(result != RESULTS.successful))


def raise_bad_input(plan: Plan) -> None:
    if known_failure(plan.result):
        only_x = known_to_be(plan.result, RESULTS.terminal_not_finite)
        where = f"x={brief(plan.fault.x)}" if only_x else plan.fault.describe()
        raise BadInputError(f"{message_of(plan.result)} Seen at {where}.", plan.result)


def checked(plan: Plan, result: Result) -> Result:
    """`result`, unless the plan found bad input: that raises, under `jit` too."""
    raise_bad_input(plan)
    if known_to_be(plan.result, RESULTS.successful):
        return result
    return plan.result.error_if(result, plan.result != RESULTS.successful)


def raise_failure(problem: Problem, evidence: Plan | Fault, solution: Solution) -> None:
    result = solution.result
    if not known_failure(result):
        return
    message = message_of(result)
    if known_to_be(result, RESULTS.tolerance_not_met):
        message += f" It reached {brief(solution.estimate, 8)} ± {brief(solution.error, 2)}."
    elif isinstance(evidence, Plan):
        message += _nearest_nan(problem, evidence) if known_to_be(result, evidence.suspect) else ""
    elif known_to_be(result, RESULTS.blows_up):
        message += f" It does so at about t={brief(evidence.t, 3)}."
    elif known_to_be(result, RESULTS.terminal_not_finite):
        raise BadInputError(f"{message} Seen at x={brief(evidence.x)}.", result)
    elif known_to_be(result, RESULTS.generator_not_finite) or known_to_be(result, RESULTS.not_parabolic):
        raise BadInputError(f"{message} Seen at {frozen(solution)._witness(*evidence).describe()}.", result)
    raise SolveError(message, result)


def _nearest_nan(problem: Problem, plan: Plan) -> str:
    """Names the point nearest the cloud at which g, or G along g, is not finite, if there is one."""
    equation, rng = Equation(problem), np.random.default_rng(0)
    reach = np.linspace(0, _SEARCH_RADIUS, _SEARCH_POINTS)[:, None]
    x = plan.cloud.mean[-1] + plan.cloud.scale * reach * rng.uniform(-1, 1, (_SEARCH_POINTS, equation.d))
    t = equation.horizon * rng.uniform(size=_SEARCH_POINTS)
    t, x = t.astype(equation.dtype), x.astype(equation.dtype)
    jets = jax.jit(jax.vmap(lambda x: terminal_jet(equation, x)))(x)
    if not jnp.isfinite(jets.y).all():
        where = equation.chart.outer(x[jnp.argmin(jnp.isfinite(jets.y))])
        return f" The terminal function is NaN or infinite at x={brief(where)}."
    finite = jnp.isfinite(jax.jit(jax.vmap(lambda *point: equation(*point)))(t, x, jets))
    if finite.all():
        return ""
    i = jnp.argmin(finite)
    witness = Witness.of(equation, *jax.tree.map(lambda a: a[i], (t, x, jets)))
    return f" The generator is NaN or infinite at {witness.describe()}."


def warn_of_best_margin(analysis: Analysis) -> None:
    if concrete(~analysis.monotone):
        warnings.warn(
            f"No monotone scheme was found. This one has the best margin, {brief(analysis.margin, 3)}, at "
            f"{analysis.witness.describe()}. It may be less accurate than the default. More `steps` help if the "
            "drift is the cause.",
            MonotonicityWarning,
            stacklevel=3,
        )


def warn_of_doubts(solution: Solution, misfit: Any) -> None:
    analysis = solution.analysis
    if not known_to_be(solution.result, RESULTS.successful):
        return
    if not concrete(analysis.monotone):
        if concrete(analysis.h_max > 0):
            remedy = f"Raise `steps` until horizon / steps is below {brief(analysis.h_max, 3)}."
        elif concrete(analysis.degenerate):
            remedy = "The diffusion is degenerate, and the scheme was run without monotonicity."
        else:
            remedy = "No step is small enough with this p and sigma0; see `solution.analysis`."
        warnings.warn(
            f"The scheme is not monotone on the values met (least weight {brief(analysis.margin, 3)}), so the "
            f"convergence theorem does not cover this result. {remedy}",
            MonotonicityWarning,
            stacklevel=3,
        )
    if concrete(misfit > _POOR_FIT):
        warnings.warn(
            f"The basis or model fits the solution poorly (relative misfit {brief(misfit, 2)}). Rely on `value` "
            "only to within `error`, and not on `gradient`, `hessian` or `evaluate`. Use a richer basis or model.",
            AccuracyWarning,
            stacklevel=3,
        )
