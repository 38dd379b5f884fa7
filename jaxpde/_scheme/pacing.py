"""The scheme's clock when there are dates: its equal steps land on them, and share out the diffusion."""

import jax
import jax.numpy as jnp

from jaxpde._problem import Equation, retimed
from jaxpde._scheme.guesses import largest_diffusion
from jaxpde._support import replaced
from jaxpde._tracing import finite, frozen

# A stretch with no diffusion still gets this share of its own time, for the other terms.
_IDLE = 0.1


def paced(equation: Equation, slots: int | None, by_diffusion: bool) -> Equation:
    """With `slots`, each date falls on a multiple of the horizon over that number, if there are enough."""
    if (calendar := frozen(equation.calendar)) is None or not (slots or calendar.jumping):
        return equation
    fixed = frozen(equation)
    shares = calendar.lengths(fixed.horizon) / fixed.horizon
    if by_diffusion and calendar.jumping:
        middles = (jnp.cumsum(shares) - shares / 2) * fixed.horizon
        diffusions = jax.vmap(lambda t: largest_diffusion(fixed, t, fixed.x0))(middles)
        activity = finite(diffusions / (shares @ diffusions)).mean(axis=1)
        shares *= _IDLE + (1 - _IDLE) * activity
        shares /= shares.sum()
    if slots is None:
        return retimed(equation, shares)
    least = jnp.cumsum(shares > 0)
    spare = jnp.clip(jax.lax.cummax(jnp.round(jnp.cumsum(shares) * slots) - least), 0, slots - least[-1])
    enough = least[-1] <= slots
    equation = retimed(equation, jnp.where(enough, jnp.diff(least + spare, prepend=0) / slots, shares))
    return replaced(
        equation, calendar=replaced(equation.calendar, valid=calendar.valid & (enough | (not fixed.updated)))
    )
