"""The exercise rule. With an obstacle ψ the equation is `max(u_t + G, κ (ψ - u)) = 0`, for any κ > 0.

A model φ stops where the second term is the larger. That is steadier than `φ ≤ ψ`, which rounding decides
wherever the two agree: there the first term is clearly negative.
"""

from jaxtyping import Array, Float

from jaxpde._problem import Equation

# κ · horizon. It weighs a gap from the obstacle as it would weigh over about one step of the forward pass.
URGENCY = 30.0


def stopping_gain(equation: Equation, t: Array, x: Array, y: Array) -> Float[Array, ""]:
    """`κ (ψ - y)`."""
    assert equation.obstacle is not None
    return URGENCY / equation.horizon * (equation.obstacle(t, x) - y)
