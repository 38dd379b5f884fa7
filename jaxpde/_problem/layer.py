"""A layer at the horizon: a time too short for any steps, in which `u` leaves g far behind.

A huge penalty makes one, and so does a tiny bequest. The control is then as fast as one over the time left, and `u`
goes as a power of that time. So the equation is put on a clock that gives each decade of it the same number of steps.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The clock is logarithmic within about one part in `_EVEN · log(1 / thickness)` of the horizon, and even beyond. That
# leaves about two fifths of the steps for the rest of time.
_EVEN = 0.6
# The square root of the clock's share is taken no nearer zero than this.
_NEAREST = 1e-6


class Layer(eqx.Module):
    """The methods space their steps evenly in `r`, the root of the share of their time that is left.

    On this clock the user's share is `log(1 + a sinh²(k r)) / L`.

    Attributes:
        thickness: A share of the horizon; or one if there is no layer, and the clock is the user's.
        power: Of the time left, as which `u` goes.
        sign: Unless it is zero, the equation's unknown is this times the logarithm of `|u|`.
        shape: `a`, `k` and `L`.
    """

    thickness: Float[Array, ""]
    power: Float[Array, ""]
    sign: Float[Array, ""]
    horizon: Float[Array, ""]
    shape: tuple[Array, Array, Array]

    def __init__(self, thickness: Array, power: Array, horizon: Array) -> None:
        even = _EVEN * jnp.log(4 / thickness)
        near = 2 * even * thickness
        self.thickness, self.power, self.sign, self.horizon = thickness, power, jnp.zeros_like(power), horizon
        self.shape = near, jnp.arcsinh(jnp.sqrt(jnp.expm1(even)) / jnp.sqrt(near)), even

    @property
    def present(self) -> Bool[Array, ""]:
        return self.thickness < 1

    def _left(self, s: Array) -> tuple[Array, Array]:
        """The user's share of the horizon, and its derivative in the clock's."""
        (a, k, even), r = self.shape, jnp.sqrt(jnp.maximum(1 - s / self.horizon, _NEAREST**2))
        grown = jnp.expm1(2 * k * r)
        factor = a / 4 * (grown / (1 + grown))
        return jnp.log1p(factor * grown) / even, k / (even * r) * factor * (grown + 2) / (1 + factor * grown)

    def to_user(self, s: Array) -> tuple[Array, Array]:
        """The user's time, and its derivative."""
        left, speed = self._left(s)
        t = self.horizon * jnp.maximum(1 - left, 0)
        return jnp.where(self.present, t, s), jnp.where(self.present, speed, 1)

    def from_user(self, t: Array) -> tuple[Array, Array]:
        (a, k, even), left = self.shape, 1 - t / self.horizon
        within = self.present & (left > 0)
        r = jnp.arcsinh(jnp.sqrt(jnp.expm1(even * jnp.where(within, left, 1))) / jnp.sqrt(a)) / k
        s = jnp.where(within, self.horizon * jnp.maximum(1 - r**2, 0), t)
        return s, 1 / self.to_user(s)[1]

    def ageing(self, s: Array, sign: Array | None = None, least: float = -math.inf) -> tuple[Array, Array]:
        """`level + gain · g` is about what has become of g by then, if it has grown by at `least` so many e-folds.

        `sign` is that of a logarithm which the method takes itself.
        """
        growth = jnp.maximum(self.power * jnp.log1p(self._left(s)[0] / self.thickness), least)
        sign = self.sign if sign is None else self.sign + sign
        most = math.log(jnp.finfo(growth.dtype).max) / 2
        return sign * growth, jnp.exp(jnp.where(sign == 0, growth.clip(-most, most), 0))
