"""Whether there is a layer at the horizon, from how fast g's own control slackens as time runs back."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._problem import Argument, Equation, Jet, Layer
from jaxpde._scheme.guesses import terminal_jet
from jaxpde._support import Stream, concrete, either
from jaxpde._tracing import finite

# The methods' own steps resolve a layer that takes this share of the horizon.
THICKEST = 5e-3
# g is inspected at so many points, scattered over this share of each coordinate of `x0`, or of one if that is zero.
_POINTS, _SCATTER = 8, 0.1
# A slope that is small changes fast for its size as it passes through zero. So no rate counts beyond so many times it.
_SWIFTEST = 30.0


def may_have_layer(equation: Equation) -> bool:
    """By the trace: the drift or the discount must depend on the solution."""
    if equation.stationary or equation.components or equation.updated:
        return False
    discount, drift = equation.generator.slopes_read([Argument.Y, Argument.Z])
    return bool(discount) or (bool(drift) and bool(equation.terminal.depends_on([0])))


def bequest_hint(equation: Equation) -> str:
    """For a G that is not finite along g. Without a bequest, nothing says that wealth must end at zero."""
    if equation.stationary or equation.components or concrete(jax.grad(equation.terminal)(equation.x0).any()):
        return ""
    return (
        " If g is flat because there is no bequest, let it be the utility times a tiny weight: under a risk aversion R,"
        " `1e-6 ** R` is worth a millionth of a unit of time."
    )


def find_layer(equation: Equation) -> Layer:
    """In a layer of thickness δ, the drift or the discount falls as `1 / (τ + δ)`. The equation has no chart."""
    x0, horizon = equation.x0, equation.horizon
    unit = jnp.where(x0 == 0, 1, jnp.abs(x0))
    points = x0 + _SCATTER * unit * Stream.from_key(None).normal(equation.dtype, _POINTS, equation.d)

    def look(x: Array) -> tuple[Jet, Jet, Jet, Jet]:
        """g's jet and G's slopes, each with its rate of change. g's third derivative is left out."""
        jet, first = terminal_jet(equation, x), jax.value_and_grad(equation.terminal)
        rise, tilt = jax.value_and_grad(lambda x: equation(horizon, x, Jet(*first(x), jet.gamma)))(x)
        slope, changed = jax.linearize(lambda jet: equation.linearise(horizon, x, jet)[1], jet)
        change = Jet(rise, tilt, 0 * jet.gamma)
        return jax.tree.map(finite, (jet, change, slope, changed(change)))

    jet, change, slope, slackening = jax.vmap(look)(points)

    def rates(own: Array, changing: Array, acting: Array, ageing: Array) -> tuple[Array, Array]:
        """At which a slope of G falls, and at which the part of the jet that it acts on grows."""
        size = jnp.abs(own).max()
        own = own / size
        falls = -jnp.sum(own * changing / size) / jnp.sum(own**2)
        return finite(jnp.minimum(falls, _SWIFTEST * size)), finite(jnp.sum(own * ageing) / jnp.sum(own * acting))

    by_drift = rates(slope.z / unit, slackening.z / unit, jet.z * unit, change.z * unit)
    falls, grows = jnp.array([by_drift, rates(slope.y, slackening.y, jet.y, change.y)]).T
    thickness = 1 / (horizon * falls.max())
    present = (thickness > 0) & (thickness < THICKEST)
    thickness, power = either(present, (thickness, (grows / falls)[falls.argmax()]), (1, 0))
    return Layer(thickness, power, horizon)
