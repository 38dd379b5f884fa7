"""Where a solution says to stop."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods import stopping_gain
from jaxpde._problem import Equation, Jet, Others
from jaxpde._solve.surface import UserSurface
from jaxpde._tracing import asking, compiled, each, frozen


def exercised(t: Array, equation: Equation, x: Array, jet: Jet, others: Any, rate: Array) -> tuple[Array, Array]:
    """Whether a path stops here, and the obstacle."""
    assert equation.obstacle is not None
    reward, residual = equation.obstacle(t, x), rate + equation.among(t, x, jet, others)
    # Where stopping pays nothing and waiting is free, the rule is decided by the solution's noise.
    idle = (reward == 0) & (equation.among(t, x, *jax.tree.map(jnp.zeros_like, (jet, others))) >= 0)
    return (stopping_gain(equation, t, x, jet.y) > residual) & ~idle, reward


@compiled(optimise=False)
def stopping_at(solved: UserSurface, t: Array, x: Array) -> Array:
    """Whether the obstacle, or an `Exercise` on that date, is taken at this point of the user's."""
    solved, m = frozen(solved), solved.equation.components
    s, w = solved.inner(t, x)
    everyone, rates = each(lambda own: own.surface.jets(s, w[None], own.equation.pattern), solved, m)

    def stops(own: UserSurface, jets: Jet, rate: Array) -> Array:
        equation, found = own.equation, jnp.array(False)
        if equation.obstacle is not None:
            found = jax.vmap(partial(exercised, s, equation))(w[None], jets, Others.of(everyone, m), rate)[0][0]
        if (calendar := equation.calendar) is not None and calendar.exercise:
            later = equation.later(asking(lambda surface: partial(surface, s), own.surface), s)

            def wanted(update: Any) -> Array:
                return (update(w, later) > update.declined()(w, later)) & (update(w, later) != 0)

            found |= calendar.on(calendar.date_at(s), wanted, jnp.array(False))
        return found

    return each(stops, solved, m, everyone, rates)
