"""Turning result codes into exceptions, and doubts into warnings, with the detail that concrete values allow."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jaxpde._methods import Outcome
from jaxpde._problem import Equation, Layer
from jaxpde._scheme import Analysis, Cloud, Witness, bequest_hint, terminal_jet
from jaxpde._solve.conclude import Attempt
from jaxpde._solve.plan import Plan
from jaxpde._solve.refine import over_tolerance
from jaxpde._solve.solution import Solution
from jaxpde._support import brief, concrete, pick, replaced
from jaxpde._support.results import (
    RESULTS,
    AccuracyWarning,
    BadInputError,
    MonotonicityWarning,
    SolveError,
    known_failure,
    known_to_be,
    message_of,
)
from jaxpde._tracing import frozen

# A model this far off, relative to the solution's own variation, has missed part of its shape.
_POOR_FIT = 0.2
# A payoff that no path reached is worth a warning if it could be this share of the value.
_UNSEEN = 0.01
_BLOWN_UP = RESULTS.diverged, RESULTS.drift_too_strong, RESULTS.grid_diverged, RESULTS.grid_too_narrow
# Frames from a warning up to the user's call of `solve`.
_CALLER = 5
# The search for a NaN covers this many standard deviations, about as far as the widest default lattice.
_SEARCH_RADIUS, _SEARCH_POINTS = 12.0, 1024


def report(attempt: Attempt) -> Solution:
    """The solution, once any exception that was asked for, and any warning, has been given."""
    solution = attempt.solution
    if over_tolerance(attempt):
        solution = replaced(solution, result=RESULTS.tolerance_not_met, value=jnp.nan * solution.value)
    if attempt.plan.request.throw and known_failure(solution.result):
        raise _exception(attempt.plan, attempt.outcome, solution)
    if attempt.plan.request.throw and not known_to_be(solution.result, RESULTS.successful):
        return solution.result.error_if(solution, solution.result != RESULTS.successful)
    if attempt.plan.preview is not None and known_to_be(solution.result, RESULTS.successful):
        _warn_of_doubts(solution.analysis, attempt.outcome)
    return solution


def _exception(plan: Plan, outcome: Outcome, solution: Solution) -> SolveError:
    result, message, equation = solution.result, message_of(solution.result), frozen(plan.task.equation)
    if known_to_be(result, RESULTS.tolerance_not_met):
        return SolveError(f"{message} It reached {brief(solution.estimate, 8)} ± {brief(solution.error, 2)}.", result)
    if equation.layer is not None and known_to_be(result, *_BLOWN_UP):
        message += _of_a_layer(equation.layer, plan.preview is None)
    if plan.preview is not None:
        suspected = known_to_be(result, plan.preview.suspect)
        return SolveError(message + (_nearest_nan(equation, plan.preview.cloud) if suspected else ""), result)
    t, x = equation.user_time(outcome.fault[0])[0], equation.chart_at(outcome.fault[0]).outer(outcome.fault[1])
    if known_to_be(result, RESULTS.terminal_not_finite):
        return BadInputError(f"{message} Seen at x={brief(x)}.", result)
    if known_to_be(result, RESULTS.generator_not_finite, RESULTS.not_parabolic):
        hint = " If it is undefined at zero, give `Stationary` a `guess`." * equation.stationary
        hint = (hint + bequest_hint(equation)) * known_to_be(result, RESULTS.generator_not_finite)
        return BadInputError(f"{message}{hint} Seen at {frozen(solution)._witness(t, x).describe()}.", result)
    when = f" It does so at about t={brief(t, 3)}." if known_to_be(result, RESULTS.blows_up) else ""
    return SolveError(message + when, result)


def _of_a_layer(layer: Layer, on_grid: bool) -> str:
    remedy = "Try `Learned()`, which bears a thinner one, or a milder g." if on_grid else "Try a milder g."
    when = brief(layer.thickness * layer.horizon, 1)
    return f" A likelier cause is a layer: `u` leaves g behind within {when} of the horizon. {remedy}"


def _nearest_nan(equation: Equation, cloud: Cloud) -> str:
    """Names the point nearest the cloud at which g, or G along g, is not finite, if there is one."""
    rng, reach = np.random.default_rng(0), np.linspace(0, _SEARCH_RADIUS, _SEARCH_POINTS)[:, None]
    x = cloud.mean[-1] + cloud.scale * reach * rng.uniform(-1, 1, (_SEARCH_POINTS, equation.d))
    t = equation.horizon * rng.uniform(size=_SEARCH_POINTS)
    t, x = t.astype(equation.dtype), x.astype(equation.dtype)
    jets = jax.jit(jax.vmap(lambda x: terminal_jet(equation, x)))(x)
    if not jnp.isfinite(jets.y).all():
        where = equation.chart_at(equation.horizon).outer(x[jnp.argmin(jnp.isfinite(jets.y))])
        return f" The terminal function is NaN or infinite at x={brief(where)}."
    finite = jnp.isfinite(jax.jit(jax.vmap(lambda *point: equation(*point)))(t, x, jets))
    if finite.all():
        return ""
    witness = Witness.of(equation, *pick((t, x, jets), jnp.argmin(finite)))
    return f" The generator is NaN or infinite at {witness.describe()}."


def _warn_of_doubts(analysis: Analysis, outcome: Outcome) -> None:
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
            stacklevel=_CALLER,
        )
    if concrete(jnp.any(outcome.unseen > _UNSEEN * jnp.abs(outcome.value))):
        warnings.warn(
            "No path reached the states at which the terminal function changes, so `value` leaves them out and `error` "
            "only bounds what they add. Raise `paths`, or reduce the problem to three dimensions and use `Grid`.",
            AccuracyWarning,
            stacklevel=_CALLER,
        )
    elif concrete(jnp.any(outcome.misfit > _POOR_FIT)):
        warnings.warn(
            f"The basis or model fits the solution poorly (relative misfit {brief(outcome.misfit, 2)}). Rely on "
            "`value` only to within `error`, and not on `gradient`, `hessian` or `evaluate`. Use a richer basis or "
            "model.",
            AccuracyWarning,
            stacklevel=_CALLER,
        )
