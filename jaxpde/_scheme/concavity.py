"""Whether G divides by a curvature that g does not keep away from zero.

Merton's `-(θ z)² / 2γ` is the best of an unbounded control only while γ is negative. It rises with γ on each side of
zero, so no derivative shows a fault, but it falls across zero. Where g is convex or straight the true G is infinite,
and beside a kink differences cross zero too. A solve would then converge, to a wrong answer.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Argument, Equation, Jet
from jaxpde._support import brief, concrete, pick
from jaxpde._support.results import RESULTS, BadInputError, Code, message_of
from jaxpde._tracing import entries_read, finite

# g is looked at along so many of the axes that it reads, at these distances each way, in units of |x0|. The first
# step straddles `x0`, which is often on a kink.
_AXES, _DISTANCES = 4, np.sinh((np.arange(2048) - 0.5) / 300)
# Paths do not go where its slope has changed by this factor.
_RANGE = 1e4
# `Grid` bears a kink that changes the slope by these shares: with the curvature, and against it.
_KINKS = 0.025, 0.004
# A clip is only a guard if the tolerance `g' / g''` shrinks by this factor in the last step before it, as at a pole.
_GUARD = 0.9
# What is within this power of the rounding error, or of underflow, is too faint to judge by.
_FAINT = 0.4
# G is tried at this curvature each way, as a share of the slope over |x0|. It must fall by this share.
_ACROSS, _FALL = 1e-4, 1e-3


class Misshapen(NamedTuple):
    """If g is `seen` not to suit such a G, then `x` is where."""

    seen: Bool[Array, ""]
    x: Float[Array, " d"]

    def raise_if_seen(self) -> None:
        if concrete(self.seen):
            code: Code = RESULTS.not_concave
            raise BadInputError(f"{message_of(code)} Seen at x={brief(self.x)}.", code)


def find_misshapen(problem: Any) -> Misshapen | None:
    """None if the trace shows that the diffusion does not change smoothly with both the slope and the curvature."""
    both = Argument.Z, Argument.GAMMA
    if problem.horizon is None or problem.components or problem.generator.slopes_read(both)[1] != set(both):
        return None
    equation = Equation(problem._in(None))
    if not (axes := entries_read(equation.terminal)[:_AXES]):
        return None
    directions = (np.array(axes)[:, None] == np.arange(equation.d)).astype(equation.dtype)
    found = jax.vmap(functools.partial(_along, equation))(directions)
    return pick(found, jnp.argmax(found.seen))


def _along(equation: Equation, direction: Array) -> Misshapen:
    x0, domain = equation.x0, equation.domain
    scale = jnp.where(x0 @ direction == 0, 1, jnp.abs(x0 @ direction))
    steps = scale * np.stack([-_DISTANCES, _DISTANCES]).astype(equation.dtype)

    def look(step: Array) -> tuple[Array, ...]:
        def sloped(step: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda step: equation.terminal(x0 + step * direction), (step,), (jnp.ones_like(step),))

        (y, z), (_, gamma) = jax.jvp(sloped, (step,), (jnp.ones_like(step),))
        return jnp.where(domain is None or domain.touches(x0 + step * direction)[0], y, jnp.nan), z, gamma

    y, z, gamma = jax.vmap(jax.vmap(look))(steps)
    faults = _faults(steps, scale, y, z, gamma, guarded=domain is None)
    nearest = jnp.argmin(jnp.where(faults, jnp.abs(steps[:, 1:]), jnp.inf))
    slope = jnp.where(z[0, 0] == 0, jnp.where(finite(y[1] - y[0]).sum() < 0, -1, 1), z[0, 0])
    seen = faults.any() & _falls(equation, direction, slope, scale)
    return Misshapen(seen, x0 + steps[:, 1:].ravel()[nearest] * direction)


def _faults(steps: Array, scale: Array, y: Array, z: Array, gamma: Array, *, guarded: bool) -> Bool[Array, "2 cells"]:
    """The walk each way ends where g stops being finite or monotone, as it does across a pole or a peak."""
    h, rise, limits = jnp.diff(steps), jnp.diff(y), jnp.finfo(y.dtype)
    near, far, tolerance = z[:, :-1], z[:, 1:], jnp.abs(z / gamma)
    ratio, start = jnp.abs(near / z[0, 0]), z[0, 0]
    ends = ~jnp.isfinite(rise + far + gamma[:, 1:]) | (rise * h * start < 0) | (far * start < 0)
    ends |= (start != 0) & (near != 0) & ((ratio > _RANGE) | (ratio < 1 / _RANGE))
    # Nor is a curvature judged once it has faded into rounding, or g nearly underflows.
    faint = tolerance > limits.eps**-_FAINT * (jnp.abs(steps) + scale)
    small = (y != 0) & (jnp.abs(y) < limits.tiny ** (1 - _FAINT))
    ends |= (faint[:, :-1] & faint[:, 1:] & (gamma[:, :-1] != 0)) | small[:, :-1] | small[:, 1:]
    if guarded:
        ends |= (far == 0) & (tolerance[:, :-1] < _GUARD * jnp.roll(tolerance, 1, axis=1)[:, :-1])
    reached = ~jax.lax.cummax(ends.astype(np.int32), axis=1).astype(bool)

    side = jnp.sign(jnp.where(reached, jnp.sign(gamma[:, :-1]), 0).sum())
    bends = [jnp.where(side == 0, 1, side) * a for a in (gamma[:, :-1], gamma[:, 1:], (far - near) / h)]
    steepest = jnp.maximum(jnp.abs(near), jnp.abs(far))
    kinked = bends[2] > jnp.maximum(*bends[:2]) + _KINKS[0] * steepest / jnp.abs(h)
    kinked |= bends[2] < jnp.minimum(*bends[:2]) - _KINKS[1] * steepest / jnp.abs(h)
    jumps = jnp.abs(rise) > 2 * steepest * jnp.abs(h) + limits.eps ** (1 - _FAINT) * jnp.abs(y[:, 1:])
    straight = (side != 0) & (bends[1] <= 0) & (far != 0)
    return reached & (kinked | jumps | straight)


def _falls(equation: Equation, direction: Array, slope: Array, scale: Array) -> Bool[Array, ""]:
    """Whether G is lower just above zero curvature than just below it."""
    x0, pattern = equation.x0, equation.pattern
    (y, z, gamma), along = map(finite, pattern.jet(equation.terminal, x0)), pattern.outer(direction, direction)

    def at(curvature: Array) -> Array:
        jet = Jet(y, jnp.where(direction > 0, slope, z), jnp.where(along > 0, curvature, gamma))
        return equation(equation.horizon / 2, x0, jet)

    below, above = jax.vmap(at)(jnp.array([-_ACROSS, _ACROSS], x0.dtype) * jnp.abs(slope) / scale)
    return above < below - _FALL * (jnp.abs(below) + jnp.abs(slope) * scale / equation.horizon)
