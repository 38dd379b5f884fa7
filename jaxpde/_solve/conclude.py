"""From a method's outcome to the `Solution`: the last checks, and the way back to the user's variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._methods import Outcome
from jaxpde._problem import Equation
from jaxpde._scheme import AnyScheme, Misshapen, Preview, all_finite, assess, probes_at
from jaxpde._solve.grid_analysis import GridAnalysis
from jaxpde._solve.plan import Plan
from jaxpde._solve.solution import Solution, once_differentiable, trust_of
from jaxpde._solve.surface import UserSurface
from jaxpde._support import RESULTS, Code, first_failure, merged, replaced
from jaxpde._tracing import compiled, each, frozen

# An error, or a gap from the scheme's own value, is a blow-up if it is this many times what g and G can give to u
# and also comparable to the value.
_BLOW_UP = 10.0


class Attempt(NamedTuple):
    plan: Plan
    outcome: Outcome
    solution: Solution


def conclude(plan: Plan, outcome: Outcome) -> Attempt:
    method, scheme = plan.request.method, plan.task.scheme if plan.preview else plan.request.scheme
    found = plan.preview, plan.request.misshapen, outcome
    solution = _solution(plan.task.equation, scheme, *found, type(method).__name__, method.random)
    return Attempt(plan, outcome, solution)


@compiled(optimise=False)
def _solution(
    equation: Equation,
    scheme: Any,
    preview: Preview | None,
    misshapen: Misshapen | None,
    outcome: Outcome,
    method: str,
    random: bool,
) -> Solution:
    m = equation.components
    outcome = once_differentiable(outcome) if random or not equation.smooth else outcome
    if equation.domain or equation.calendar:
        own = equation, outcome.surface, getattr(outcome.steps, "count", outcome.steps)
        found = each(lambda own, *figures: _finished(*own, *figures, random=random), own, m, *outcome[:3])
        outcome = Outcome(*found, *outcome[3:])
    fixed, scheme, errors = frozen((equation, scheme, outcome.errors))
    chart, value, error = fixed.chart, outcome.value, errors.time_step + errors.model + errors.sampling
    analysis, result = GridAnalysis(scheme), outcome.result
    if preview is not None:
        analysis, result = _judge(fixed, scheme, preview, frozen(outcome), error)
    if equation.domain or equation.calendar:
        result = first_failure((~_valid(fixed), RESULTS.invalid_walls_or_dates), (True, result))
    if equation.crossed is not None:
        result = first_failure((equation.crossed, RESULTS.reads_other_hessian), (True, result))
    if misshapen is not None:
        result = first_failure((misshapen.seen, RESULTS.not_concave), (True, result))
    # Zero, with the derivative that a random method's forward pass found and its fits do not carry.
    sensitivity = jnp.nan_to_num(value - frozen(value)) if random else jnp.zeros_like(error)
    if equation.obstacle is not None:
        value = jnp.maximum(value, each(lambda own: own(0 * fixed.horizon, equation.x0), equation.obstacle, m))
    stretch = frozen(jnp.maximum(chart.stretch(value - error), chart.stretch(value + error)))
    return Solution(
        value=trust_of(result, equation.dtype) * chart.outer_value(value),
        error=stretch * error,
        error_parts=jax.tree.map(lambda part: stretch * part, errors),
        estimate=chart.outer_value(value),
        scheme_value=chart.outer_value(outcome.scheme_value + sensitivity),
        result=result,
        method=method,
        _analysis=analysis,
        _steps=outcome.steps,
        _surface=UserSurface(outcome.surface, equation),
        _x0=chart.outer(equation.at_rest(0, equation.x0)),
        _sensitivity=sensitivity.sum(),
        _sampler=outcome.sampler,
    )


def _valid(equation: Equation) -> Any:
    valid = True if equation.calendar is None else equation.calendar.valid
    if (domain := equation.domain) is None:
        return valid
    box, start = domain.box(equation.d), equation.x0[np.array(domain.cycles, int)]
    between = (domain.seams[:, 0] < domain.seams[:, 1]) & (domain.seams[:, 0] <= start) & (start <= domain.seams[:, 1])
    return valid & domain.touches(equation.x0)[0] & (box[:, 0] < box[:, 1]).all() & between.all()


def _finished(
    equation: Equation, found: Any, steps: Any, value: Array, own: Array, errors: Any, *, random: bool
) -> Any:
    """What the methods leave: an update at time zero, jumps that had no date, and a start on a Dirichlet wall."""
    zero, x0 = jnp.zeros_like(equation.horizon), equation.x0
    if equation.updated:
        # A forward pass has made it, but not followed it in x0.
        surface = frozen(UserSurface(found, equation)) if random else UserSurface(found, equation)
        change = surface.before(zero, x0) - surface.surface(zero, x0)
        value, own = (
            (value + change - frozen(change), own + frozen(change)) if random else (value + change, own + change)
        )
    if equation.calendar is not None:
        errors = replaced(errors, time_step=errors.time_step + equation.calendar.unlisted * frozen(abs(value)) / steps)
    if equation.domain is not None and equation.domain.absorbing.any():
        on = equation.domain.touches(frozen(x0))[1] & equation.domain.absorbing
        # The derivatives there are those from inside.
        value, own = (
            a + jnp.where(on.any(), frozen(equation.domain.values(zero, x0)[on.argmax()] - a), 0) for a in (value, own)
        )
        errors = jax.tree.map(lambda part: jnp.where(on.any(), 0, part), errors)
    return value, own, errors


def _judge(equation: Equation, scheme: AnyScheme, preview: Preview, outcome: Any, error: Any) -> tuple[Any, Code]:
    """Whether the scheme was monotone where it went, and whether it blew up."""
    probes = each(probes_at, equation, equation.components, *outcome.visited)
    probes = merged(probes) if equation.components else probes
    rates = [jax.vmap(source.stated)(probes.t, probes.x) for source in equation.jumps]
    doubt = jnp.maximum(error - outcome.unseen, jnp.abs(outcome.scheme_value - outcome.value))
    blown_up = doubt.max() > jnp.maximum(_BLOW_UP * preview.size, jnp.abs(outcome.value).max() / 2)
    return assess(equation, scheme, probes.finite(), equation.horizon / outcome.steps.count), first_failure(
        (preview.result != RESULTS.successful, preview.result),
        *((~(rate >= 0).all(), RESULTS.negative_rate) for rate in rates),
        (equation.stationary and outcome.result != RESULTS.successful, outcome.result),
        (~all_finite(outcome.value, outcome.scheme_value, error) | blown_up, preview.suspect),
        (outcome.result != RESULTS.successful, outcome.result),
    )
