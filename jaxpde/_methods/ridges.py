"""The built-in model: ridge units on a few features of the state, with its derivatives in closed form."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._core.equation import times
from jaxpde._core.pattern import Jet, Pattern
from jaxpde._methods.base import Surface
from jaxpde._methods.features import Features, Site
from jaxpde._methods.slices import Coverage


class Shape(NamedTuple):
    """The parameters of the model at one time. Unit `k` is `amplitude_k · ρ_k(weights_k · f + bias_k)`."""

    weights: Float[Array, "units features"]
    bias: Float[Array, " units"]
    amplitude: Float[Array, " units"]
    linear: Float[Array, " terms"]


class Motion(NamedTuple):
    """How they change with the time left, τ. The last two hold one row for each of the `powers` of τ."""

    travel: Float[Array, " units"]
    spreading: Float[Array, " units"]
    amplitude: Float[Array, "powers units"]
    linear: Float[Array, "powers terms"]


def kinds(units: int, kinked: bool) -> tuple[int, int]:
    """Where the softplus units end, and where the tanh units end. The rest are sines.

    Softplus suits kinks, tanh suits jumps and fronts, and sines suit waves.
    """
    softplus = math.ceil(units * (5 / 8 if kinked else 1 / 4))
    return softplus, softplus + math.ceil((units - softplus) * (2 / 3 if kinked else 1 / 3))


class Ridges(Surface):
    """`u = level + height · (Σ_k unit_k + linear · terms)`, where the features `f` and the terms are fixed.

    A softplus or tanh unit widens as `√(1 + spreading² τ)`, the way that diffusion widens a kink or a jump.
    """

    shape: Shape
    motion: Motion
    features: Features
    coverage: Coverage

    def _left(self, t: Array) -> Array:
        return 1 - t / self.coverage.horizon

    def _at(self, tau: Array, f: Array) -> tuple[Array, Array, Array, Array]:
        """Each unit's value, its first two derivatives in `weights · f`, and the linear coefficients."""
        shape, motion, kinked = self.shape, self.motion, self.features.kinked
        ramps, steps = kinds(len(shape.bias), kinked)
        rank = jnp.arange(len(shape.bias))
        width = jnp.sqrt(1 + jnp.where(rank < steps, motion.spreading**2, 0) * jnp.maximum(tau, 0 * tau - 1e-9))
        s = (shape.weights @ f + shape.bias + motion.travel * tau) / width
        ramp, step, wave = s[:ramps], jnp.tanh(s[ramps:steps]), s[steps:]
        logistic, sine = (1 + jnp.tanh(ramp / 2)) / 2, jnp.sin(wave)
        value = jnp.concatenate([jax.nn.softplus(ramp), step, sine])
        first = jnp.concatenate([logistic, 1 - step**2, jnp.cos(wave)])
        second = jnp.concatenate([logistic * (1 - logistic), -2 * step * (1 - step**2), -sine])
        powers = [tau, tau * (2 * tau - 1), tau * (6 * tau**2 - 6 * tau + 1)]
        amplitude = shape.amplitude + sum(power * row for power, row in zip(powers, motion.amplitude, strict=False))
        amplitude *= self.features.height * jnp.where(rank < ramps, width, 1)
        linear = shape.linear + sum(power * row for power, row in zip(powers, motion.linear, strict=False))
        return amplitude * value, amplitude * first / width, amplitude * second / width**2, self.features.height * linear

    def value_at(self, t: Array, f: Array, terms: Array) -> Float[Array, ""]:
        value, _, _, linear = self._at(self._left(t), f)
        return self.features.level + (value.sum() + jnp.sum(linear * terms))

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        return self.value_at(t, *self.features.values(t, x))

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        return self.coverage(t, x)

    def jet(self, t: Array, x: Array, pattern: Pattern) -> Jet:
        return self.jet_at(self.features.site(t, x, pattern), pattern)

    def jet_at(self, site: Site, pattern: Pattern) -> Jet:
        """By the chain rule, grouped so that the work is in products with matrices that all points share."""
        features, d = self.features, pattern.d
        value, first, second, linear = self._at(self._left(site.t), site.f)
        flat, curved = jnp.split(self.shape.weights, [len(features.projection)], axis=1)
        directions = flat @ features.projection / features.scale
        slopes, bends, extra = linear[1 : 1 + d], linear[1 + d : 1 + 2 * d], linear[1 + 2 * d :] + first @ curved
        z = first @ directions + (slopes + 2 * bends * site.terms[1 : 1 + d] / d) / features.scale
        z += jnp.sum(extra[:, None] * site.gradients, axis=0)
        # Half of the units' mixed and curved terms; the other half is the transpose.
        partner = second @ (curved[:, :, None] * directions[:, None]).reshape(len(second), -1)
        among = (second @ (curved[:, :, None] * curved[:, None]).reshape(len(second), -1)).reshape(len(extra), -1)
        partner = partner.reshape(len(extra), d) + sum(a[:, None] * g for a, g in zip(among, site.gradients, strict=True)) / 2
        gamma = pattern.outer(partner, site.gradients) + pattern.outer(site.gradients, partner)
        gamma = second @ pattern.outer(directions, directions) + jnp.sum(gamma + extra[:, None] * site.hessians, axis=0)
        gamma += jnp.pad(2 * bends / (d * features.scale**2), (0, len(pattern.cross)))
        return Jet(features.level + (value.sum() + jnp.sum(linear * site.terms)), z, gamma)

    def rate_at(self, site: Site) -> Float[Array, ""]:
        point, speed = (site.t, site.f, site.terms), (jnp.ones_like(site.t), *self.features.speeds())
        return jax.jvp(self.value_at, point, speed)[1]

    def sensitivity(self, site: Site, slope: Jet, clock: Array, pattern: Pattern) -> tuple[Shape, Motion]:
        """The gradient in the parameters of `clock · φ_t + slope · (φ, Dφ, D²φ)`: one row of a Jacobian.

        The operator is first moved from the state to the features, so the rest does not depend on `d`.
        """
        features, d = self.features, pattern.d
        jacobian = jnp.concatenate([features.projection / features.scale, site.gradients])
        diffusion = pattern.coefficient(slope.gamma) if pattern.cross else slope.gamma
        covariance = jax.vmap(lambda row: times(diffusion, row))(jacobian) @ jacobian.T
        f_speed, terms_speed = features.speeds()
        moved = jacobian @ slope.z + jnp.pad(site.hessians @ slope.gamma, (len(features.projection), 0))
        z, gamma = slope.z / features.scale, slope.gamma[:d] / features.scale**2
        squares = 2 * (site.terms[1 : 1 + d] * z + gamma) / d
        terms = jnp.concatenate([0 * z[:1], z, squares, moved[len(features.projection) :]])
        terms += clock * terms_speed + slope.y * site.terms
        moved += clock * f_speed

        def row(parameters: tuple[Shape, Motion]) -> Array:
            model, weights = self.with_parameters(parameters), parameters[0].weights
            (value, first, second, linear), (value_rate, _, _, linear_rate) = jax.jvp(
                lambda t: model._at(self._left(t), site.f), (site.t,), (clock,)
            )
            curvature = jnp.sum(weights @ covariance * weights, axis=1)
            units = slope.y * value + value_rate + first * (weights @ moved) + second * curvature
            return units.sum() + jnp.sum(linear * terms + linear_rate * site.terms)

        return jax.grad(row)((self.shape, self.motion))

    def with_parameters(self, parameters: tuple[Shape, Motion]) -> "Ridges":
        return eqx.tree_at(lambda model: (model.shape, model.motion), self, parameters)
