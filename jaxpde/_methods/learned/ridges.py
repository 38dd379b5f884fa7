"""Ridge units on a few features of the state, with their derivatives in closed form.

Arrays here have their points on the last axis. On a CPU that is several times faster than `vmap`'s layout.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.learned.curved import column_sums, entries_of
from jaxpde._methods.learned.features import Features, Sites
from jaxpde._methods.learned.units import activations
from jaxpde._problem import Jet, Pattern
from jaxpde._tracing import stored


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
    linear: Float[Array, "3 terms"]


Parameters = tuple[Shape, Motion]


def map_own(function: Callable[[Array], Array], half: Any) -> Any:
    """On those parameters of a `Shape` or a `Motion` that the components of a system do not share."""
    return half._replace(amplitude=function(half.amplitude), linear=function(half.linear))


def joined(half: Any) -> Any:
    """One Jacobian from those of the components."""
    return jax.tree.map(lambda a: a.sum(axis=0), half)._replace(amplitude=half.amplitude, linear=half.linear)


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


class Ridges(eqx.Module):
    """`u = level + height · (Σ_k unit_k + linear · terms)`, where the terms are 1 and the features `f`.

    A ramp or a step widens as `√(1 + spreading² τ)`, as diffusion would widen it. Its centre moves in
    proportion to τ (`travel`) and to its width (`lean`).
    `kinds` says where the ramps end and where the steps end; the other units are waves.
    τ is the share of time left, in arrays of length `n`, or of length one if the points share theirs.

    The components of a system share the units. Each has its own amplitudes and linear terms, on a first axis.
    """

    shape: Shape
    motion: Motion
    features: Features
    kinds: tuple[int, int] = eqx.field(static=True)
    # Whether the part is worth trying. None says that it is the last, which is kept if it stands alone.
    wanted: ClassVar[None] = None

    @property
    def holds_g(self) -> Array:
        """Whether g itself is among the features."""
        return self.features.gate > 0

    @property
    def height(self) -> Float[Array, ""]:
        return self.features.mine(self.features.height)

    @property
    def parameters(self) -> Parameters:
        return self.shape, self.motion

    def with_parameters(self, parameters: Parameters) -> "Ridges":
        return dataclasses.replace(self, shape=parameters[0], motion=parameters[1])

    def scales(self) -> Parameters:
        """What would be a large change in each parameter. A steep ramp has large weights and a small amplitude."""
        steepness = jnp.maximum(jnp.linalg.norm(self.shape.weights, axis=1), 1)
        size, one = (
            jnp.where(np.arange(len(steepness)) < self.kinds[0], 1 / steepness, 1),
            jnp.ones_like(steepness[0]),
        )
        scales = Shape(steepness[:, None], steepness, size, one), Motion(steepness, one, steepness, size, one)
        return jax.tree.map(lambda scale, like: jnp.broadcast_to(scale, like.shape), scales, (self.shape, self.motion))

    def _inputs(self, tau: Array, f: Array) -> tuple[_Inputs, Array, Array]:
        """The units' inputs, the linear coefficients, and their derivative in τ."""
        shape, motion = (map_own(self.features.mine, half) for half in self.parameters)
        powers, rates = _powers(tau)
        inputs = _Inputs(
            shape.weights @ f + shape.bias[:, None],
            motion.travel[:, None],
            motion.lean[:, None],
            motion.spreading[:, None],
            shape.amplitude[:, None] + _mixed(motion.amplitude, powers),
            _mixed(motion.amplitude, rates),
        )
        return inputs, shape.linear[:, None] + _mixed(motion.linear, powers), _mixed(motion.linear, rates)

    def _units(self, tau: Array, inputs: _Inputs) -> tuple[Array, Array, Array, Array]:
        """Each unit, its first two derivatives in `level`, and its derivative in τ."""
        ramps, steps = self.kinds
        rank = np.arange(len(inputs.level))[:, None]
        is_ramp, speed = (rank < ramps).astype(tau.dtype), (rank < steps).astype(tau.dtype) * inputs.spreading**2
        widths = 1 + speed * stored(jnp.where(tau >= 0, tau, 0))
        narrowing = stored(jax.lax.rsqrt(widths))
        inner = (inputs.level + inputs.travel * tau) * narrowing
        s = stored(inner + inputs.lean * (1 - narrowing))
        rho, first, second = activations(s, (ramps, steps), 3)
        # A ramp keeps its slope as it widens, so its height grows with its width.
        gain, widening = 1 + is_ramp * (widths * narrowing - 1), speed * narrowing**2 / 2
        size = inputs.amplitude * gain
        growth = inputs.growth * gain + is_ramp * size * widening
        rate = growth * rho + size * first * (inputs.travel * narrowing + (inputs.lean * narrowing - inner) * widening)
        return size * rho, size * narrowing * first, size * narrowing**2 * second, rate

    def sites(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> Sites:
        return self.features.sites(tau, x, pattern)

    def values(self, tau: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.values_at(tau.reshape(-1), self.features.values(tau.reshape(-1), x))

    def jets(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        return self.jets_at(self.sites(tau[None], x, pattern), pattern)

    def values_at(self, tau: Array, f: Array) -> Float[Array, " n"]:
        inputs, linear, _ = self._inputs(tau, f)
        return self._scaled(column_sums(self._units(tau, inputs)[0]) + column_sums(linear * _terms(f)))

    def _scaled(self, value: Array) -> Array:
        return self.features.mine(self.features.level) + self.height * value

    def jets_at(self, sites: Sites, pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        """And the derivatives in τ. The chain rule is grouped into products with matrices that all points share."""
        features, d, terms, count = self.features, pattern.d, _terms(sites.f), len(self.features.projection)
        inputs, linear, linear_rate = self._inputs(sites.tau, sites.f)
        value, first, second, rate = self._units(sites.tau, inputs)
        (flat, curved), projection = (
            jnp.split(self.shape.weights, [count], axis=1),
            features.projection / features.scale,
        )
        by_feature, directions = linear[1:] + self.shape.weights.T @ first, (flat @ projection).T
        z = projection.T @ by_feature[:count]
        gamma = entries_of(pattern, directions, directions) @ second
        y = column_sums(value) + column_sums(linear * terms)
        ageing = column_sums(rate) + column_sums(linear_rate * terms)
        # Feature j's gradient times `partners[j]`, and its transpose, are all the terms that involve it.
        both = jnp.concatenate([directions, curved.T / 2])
        partners = ((curved.T[:, None] * both).reshape(-1, len(second)) @ second).reshape(
            len(curved.T), len(both), len(y)
        )
        for j, (gradient, hessian, change) in enumerate(sites.bends):
            partner = partners[j, :d] + sum(partners[j, d + k] * other.gradient for k, other in enumerate(sites.bends))
            z += by_feature[count + j] * gradient
            gamma += entries_of(pattern, partner, gradient) + entries_of(pattern, gradient, partner)
            gamma += by_feature[count + j] * hessian
            ageing += by_feature[count + j] * change
        for a, b, bend in [] if sites.along is None else sites.along:
            form = column_sums(second * (self.shape.weights @ a) * (self.shape.weights @ b))
            gamma = jnp.vstack([gamma, form + column_sums(by_feature * bend)])
        height = self.height
        z, gamma = stored((height * z, height * gamma))
        return Jet(self._scaled(y), z.T, gamma.T), height * ageing

    def value_jacobian(self, tau: Array, f: Array) -> Shape:
        """The derivatives of `values / height` in the shape."""
        inputs, _, _ = self._inputs(tau, f)
        value, first, _, _ = self._units(tau, inputs._replace(amplitude=jnp.ones_like(inputs.amplitude)))
        return Shape((inputs.amplitude * first)[:, None] * f, inputs.amplitude * first, value, _terms(f))

    def landing_jacobian(self, tau: Array, x: Float[Array, "k n d"], weights: Float[Array, "k n"]) -> Parameters:
        """The derivatives of `Σ_k weights_k · φ(x_k) / height` in all the parameters."""

        def one(landing: tuple[Array, Array]) -> tuple[Array, _Inputs]:
            f = self.features.values(tau, landing[0])
            inputs = _Inputs(*jnp.broadcast_arrays(*self._inputs(tau, f)[0]))
            value, pull_back = jax.vjp(lambda inputs: self._units(tau, inputs)[0], inputs)
            return f, pull_back(jnp.broadcast_to(landing[1], value.shape))[0]

        f, each = jax.lax.map(one, (x, weights))
        by, powers = _Inputs(*(sum(a[1:], a[0]) for a in each)), _powers(tau)[0][:, None]
        by_weights: Any = sum(level[:, None] * own for level, own in zip(each.level, f, strict=True))
        terms: Any = sum(weight * _terms(own) for weight, own in zip(weights, f, strict=True))
        return (
            Shape(by_weights, by.level, by.amplitude, terms),
            Motion(by.travel, by.lean, by.spreading, powers * by.amplitude, powers * terms),
        )

    def jacobian(self, sites: Sites, slope: Jet, ageing: Array, pattern: Pattern) -> Parameters:
        """The derivatives of `(ageing · φ_τ + slope · (φ, Dφ, D²φ)) / height` in all the parameters.

        The operator is first moved from the state to the features, so the rest does not depend on `d`.
        """
        features, weights, tau, n = self.features, self.shape.weights, sites.tau, len(ageing)
        drift, (diffusion, by_forms) = slope.z.T, jnp.split(slope.gamma.T, [pattern.size])
        projection = features.projection / features.scale
        curved = [column_sums(g * drift) + column_sums(h * diffusion) + r * ageing for g, h, r in sites.bends]
        moves = jnp.vstack([projection @ drift, *curved])
        covariance = _covariance(projection, [bend.gradient for bend in sites.bends], diffusion, pattern)
        for by_form, (a, b, bend) in zip(by_forms, [] if sites.along is None else sites.along, strict=True):
            moves, covariance = moves + by_form * bend, covariance + by_form * (a[:, None] * b + b[:, None] * a) / 2
        terms = slope.y * _terms(sites.f) + jnp.pad(moves, ((1, 0), (0, 0)))

        # `pushed[k]` is the features' diffusion matrix times unit k's weights.
        pushed = (weights @ covariance.reshape(len(moves), -1)).reshape(*weights.shape, -1)
        curvature = (weights[:, :, None] * weights[:, None]).reshape(len(weights), -1) @ covariance.reshape(-1, n)
        inputs = _Inputs(*jnp.broadcast_arrays(*self._inputs(tau, sites.f)[0]))
        (_, first, second, _), pull_back = jax.vjp(lambda inputs: self._units(tau, inputs), inputs)
        (by,) = pull_back(tuple(jnp.broadcast_arrays(slope.y, weights @ moves, curvature, ageing)))
        by, first, second, terms = stored((by, first, second, terms))
        powers, rates = (a[:, None] for a in _powers(tau))
        by_weights = by.level[:, None] * sites.f + first[:, None] * moves + 2 * second[:, None] * pushed
        by_linear = powers * terms + rates * ageing * _terms(sites.f)
        return (
            Shape(by_weights, by.level, by.amplitude, terms),
            Motion(by.travel, by.lean, by.spreading, powers * by.amplitude + rates * by.growth, by_linear),
        )


def _terms(f: Float[Array, "features n"]) -> Float[Array, "terms n"]:
    return jnp.pad(f, ((1, 0), (0, 0)), constant_values=1)


def _covariance(flat: Array, gradients: list[Array], diffusion: Array, pattern: Pattern) -> Float[Array, "f f n"]:
    """`Df G_γ Dfᵀ`, from the gradients of the flat features and of the curved ones, and G's slopes in γ's entries."""
    pairs = pattern.outer(flat[:, None], flat[None])
    corner = ((pairs + pairs.transpose(1, 0, 2)) / 2) @ diffusion
    if not gradients:
        return corner
    if pattern.narrow:
        spread = [pattern.apply(diffusion, gradient) for gradient in gradients]
    elif pattern.cross:
        matrices = jax.vmap(pattern.coefficient, 1)(diffusion)
        spread = list(jnp.einsum("nij,kjn->kin", matrices, jnp.stack(gradients)))
    else:
        spread = [diffusion * gradient for gradient in gradients]
    spread, places = stored(spread), range(len(gradients))
    inner = {(j, k): column_sums(stored(spread[j] * gradients[k])) for j in places for k in places[j:]}
    side = jnp.stack([jnp.vstack([flat @ spread[j], *(inner[min(j, k), max(j, k)] for k in places)]) for j in places])
    return jnp.concatenate([jnp.concatenate([corner, side[:, : len(flat)].transpose(1, 0, 2)], axis=1), side])
