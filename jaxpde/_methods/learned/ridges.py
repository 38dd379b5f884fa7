"""The built-in model: ridge units on a few features of the state, with its derivatives in closed form.

Arrays here have their points on the last axis. On a CPU that is several times faster than `vmap`'s layout.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Surface
from jaxpde._methods.learned.features import Features, Sites, column_sums, entries_of
from jaxpde._methods.learned.units import activation
from jaxpde._methods.sampling import Coverage
from jaxpde._problem import Jet, Pattern


class Shape(NamedTuple):
    """The parameters of the model at one time. Unit `k` is `amplitude_k · ρ_k(weights_k · f + bias_k)`."""

    weights: Float[Array, "units features"]
    bias: Float[Array, " units"]
    amplitude: Float[Array, " units"]
    linear: Float[Array, " terms"]


class Motion(NamedTuple):
    """How they change with τ, the share of time left. The last two are coefficients of polynomials in τ."""

    travel: Float[Array, " units"]
    lean: Float[Array, " units"]
    spreading: Float[Array, " units"]
    amplitude: Float[Array, "3 units"]
    linear: Float[Array, "2 terms"]


class _Inputs(NamedTuple):
    """All that a unit depends on, at each point. `growth` is the amplitude's derivative in τ."""

    level: Float[Array, "units n"]
    travel: Float[Array, "units n"]
    lean: Float[Array, "units n"]
    spreading: Float[Array, "units n"]
    amplitude: Float[Array, "units n"]
    growth: Float[Array, "units n"]


def _powers(tau: Array) -> tuple[Float[Array, "3 n"], Float[Array, "3 n"]]:
    """τ times the first Legendre polynomials, which are better conditioned than powers, and their derivatives."""
    values = [tau, tau * (2 * tau - 1), tau * (6 * tau**2 - 6 * tau + 1)]
    return jnp.stack(values), jnp.stack([jnp.ones_like(tau), 4 * tau - 1, 18 * tau**2 - 12 * tau + 1])


def _mixed(coefficients: Float[Array, "k m"], rows: Float[Array, "k *n"]) -> Array:
    """`coefficientsᵀ rows` for a few rows, written out so that it fuses with its neighbours."""
    return sum(a[:, None] * row for a, row in zip(coefficients, rows, strict=False))  # type: ignore[return-value]


class Ridges(Surface):
    """`u = level + height · (Σ_k unit_k + linear · terms)`, where the features `f` and the terms are fixed.

    A ramp or a step widens as `√(1 + spreading² τ)`, as diffusion would widen it. Its centre moves in
    proportion to τ (`travel`) and to its width (`lean`).
    `kinds` says where the ramps end and where the steps end; the other units are waves.
    Times are arrays of length `n`, or of length one if the points share theirs.
    """

    shape: Shape
    motion: Motion
    features: Features
    coverage: Coverage
    kinds: tuple[int, int] = eqx.field(static=True)

    def with_parameters(self, parameters: tuple[Shape, Motion]) -> "Ridges":
        return dataclasses.replace(self, shape=parameters[0], motion=parameters[1])

    def scales(self) -> tuple[Shape, Motion]:
        """What would be a large change in each parameter. A steep ramp has large weights and a small amplitude."""
        steepness = jnp.maximum(jnp.linalg.norm(self.shape.weights, axis=1), 1)
        size, one = (
            jnp.where(np.arange(len(steepness)) < self.kinds[0], 1 / steepness, 1),
            jnp.ones_like(steepness[0]),
        )
        scales = Shape(steepness[:, None], steepness, size, one), Motion(steepness, one, steepness, size, one)
        return jax.tree.map(lambda scale, like: jnp.broadcast_to(scale, like.shape), scales, (self.shape, self.motion))

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        return self.coverage(t, x)

    def _inputs(self, t: Array, f: Array) -> tuple[Array, _Inputs, Array, Array]:
        """τ, the units' inputs, the linear coefficients, and their derivative in τ."""
        shape, motion, tau = self.shape, self.motion, 1 - t / self.coverage.horizon
        powers, rates = _powers(tau)
        inputs = _Inputs(
            shape.weights @ f + shape.bias[:, None],
            motion.travel[:, None],
            motion.lean[:, None],
            motion.spreading[:, None],
            shape.amplitude[:, None] + _mixed(motion.amplitude, powers),
            _mixed(motion.amplitude, rates),
        )
        return (
            tau,
            inputs,
            shape.linear[:, None] + _mixed(motion.linear, powers),
            _mixed(motion.linear, rates),
        )

    def _units(self, tau: Array, inputs: _Inputs) -> tuple[Array, Array, Array, Array]:
        """Each unit, its first two derivatives in `level`, and its derivative in τ."""
        ramps, steps = self.kinds
        rank = np.arange(len(inputs.level))[:, None]
        speed = jnp.where(rank < steps, inputs.spreading**2, 0)
        narrowing = jax.lax.rsqrt(1 + speed * jnp.where(tau >= 0, tau, 0))
        inner = (inputs.level + inputs.travel * tau) * narrowing
        s = inner + inputs.lean * (1 - narrowing)
        rho, first, second = (activation(s, (ramps, steps), order) for order in range(3))
        # A ramp keeps its slope as it widens, so its height grows with its width.
        gain, widening = jnp.where(rank < ramps, 1 / narrowing, 1), speed * narrowing**2 / 2
        size = inputs.amplitude * gain
        growth = inputs.growth * gain + jnp.where(rank < ramps, size * widening, 0)
        rate = growth * rho + size * first * (inputs.travel * narrowing + (inputs.lean * narrowing - inner) * widening)
        return size * rho, size * narrowing * first, size * narrowing**2 * second, rate

    def values(self, t: Array, f: Array, terms: Array) -> Float[Array, " n"]:
        tau, inputs, linear, _ = self._inputs(t, f)
        return self._scaled(column_sums(self._units(tau, inputs)[0]) + column_sums(linear * terms))

    def _scaled(self, value: Array) -> Array:
        return self.features.level + self.features.height * value

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        return self.values(t[None], *self.features.values(t[None], x[None]))[0]

    def jets(self, t: Array, x: Array, pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        return self.jets_at(self.features.sites(t[None], x, pattern), pattern)

    def jets_at(self, sites: Sites, pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        """By the chain rule, grouped so that the work is in products with matrices that all points share."""
        features, d, gradients = self.features, pattern.d, sites.gradients
        tau, inputs, linear, linear_rate = self._inputs(sites.t, sites.f)
        value, first, second, rate = self._units(tau, inputs)
        flat, curved = jnp.split(self.shape.weights, [len(features.projection)], axis=1)
        directions, scale = (flat @ features.projection / features.scale).T, features.scale[:, None]
        slopes, bends, extra = (
            linear[1 : 1 + d],
            linear[1 + d : 1 + 2 * d],
            linear[1 + 2 * d :] + curved.T @ first,
        )
        z = directions @ first + (slopes + 2 * bends * sites.terms[1 : 1 + d] / d) / scale
        gamma = entries_of(pattern, directions, directions) @ second
        gamma += jnp.pad(2 * bends / (d * scale**2), ((0, len(pattern.cross)), (0, 0)))
        # Feature j's gradient times `partners[j]`, and its transpose, are all the terms that involve it.
        both = jnp.concatenate([directions, curved.T / 2])
        partners = ((curved.T[:, None] * both).reshape(-1, len(second)) @ second).reshape(len(extra), len(both), -1)
        for j, gradient in enumerate(gradients):
            partner = partners[j, :d] + sum(partners[j, d + k] * other for k, other in enumerate(gradients))
            z += extra[j] * gradient
            gamma += entries_of(pattern, partner, gradient) + entries_of(pattern, gradient, partner)
            gamma += extra[j] * sites.hessians[j]
        y = column_sums(value) + column_sums(linear * sites.terms)
        ageing = (column_sums(rate) + column_sums(linear_rate * sites.terms)) / self.coverage.horizon
        in_time = -ageing - features.trends @ extra[: len(features.trends)]
        height = features.height
        return Jet(self._scaled(y), height * z.T, height * gamma.T), height * in_time

    def value_jacobian(self, t: Array, f: Array, terms: Array) -> Shape:
        """The derivatives of `values / height` in the shape."""
        tau, inputs, _, _ = self._inputs(t, f)
        value, first, _, _ = self._units(tau, inputs._replace(amplitude=jnp.ones_like(inputs.amplitude)))
        return Shape((inputs.amplitude * first)[:, None] * f, inputs.amplitude * first, value, terms)

    def jacobian(self, sites: Sites, slope: Jet, clock: Array, pattern: Pattern) -> tuple[Shape, Motion]:
        """The derivatives of `(clock · φ_t + slope · (φ, Dφ, D²φ)) / height` in all the parameters.

        The operator is first moved from the state to the features, so the rest does not depend on `d`.
        """
        features, weights, d = self.features, self.shape.weights, pattern.d
        drift, diffusion, scale = slope.z.T, slope.gamma.T, features.scale[:, None]
        projection, gradients = features.projection / features.scale, sites.gradients
        curved = [
            column_sums(g * drift) + column_sums(h * diffusion) for g, h in zip(gradients, sites.hessians, strict=True)
        ]
        curved_moves = jnp.stack(curved) - jnp.pad(features.trends, (0, not features.kinked))[:, None] * clock
        moves = jnp.concatenate([projection @ drift, curved_moves])
        squares = 2 * (sites.terms[1 : 1 + d] * drift / scale + diffusion[:d] / scale**2) / d
        terms = slope.y * sites.terms + jnp.concatenate([0 * drift[:1], drift / scale, squares, curved_moves])

        # `pushed[k]` is the features' diffusion matrix times unit k's weights.
        rows = jnp.concatenate(
            [
                jnp.broadcast_to(projection, (len(clock), *projection.shape)),
                jnp.stack(gradients).transpose(2, 0, 1),
            ],
            axis=1,
        )
        spread = rows @ jax.vmap(pattern.coefficient)(slope.gamma) if pattern.cross else rows * slope.gamma[:, None]
        covariance = jnp.einsum("nid,njd->ijn", spread, rows)
        pushed = (weights @ covariance.reshape(len(moves), -1)).reshape(*weights.shape, -1)
        curvature = (weights[:, :, None] * weights[:, None]).reshape(len(weights), -1) @ covariance.reshape(
            -1, len(clock)
        )
        tau, inputs, _, _ = self._inputs(sites.t, sites.f)
        ageing = -clock / self.coverage.horizon
        (_, first, second, _), pull_back = jax.vjp(
            lambda inputs: self._units(tau, inputs), _Inputs(*jnp.broadcast_arrays(*inputs))
        )
        (by,) = pull_back(tuple(jnp.broadcast_arrays(slope.y, weights @ moves, curvature, ageing)))
        powers, rates = (a[:, None] for a in _powers(tau))
        by_weights = by.level[:, None] * sites.f + first[:, None] * moves + 2 * second[:, None] * pushed
        by_linear = powers[:2] * terms + rates[:2] * ageing * sites.terms
        return (
            Shape(by_weights, by.level, by.amplitude, terms),
            Motion(by.travel, by.lean, by.spreading, powers * by.amplitude + rates * by.growth, by_linear),
        )
