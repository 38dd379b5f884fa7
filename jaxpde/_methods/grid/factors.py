"""The monotone matrices that stand in for G's Jacobian in a step: one for each axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.derivatives import steepness
from jaxpde._methods.grid.operator import Linearised, Operator
from jaxpde._methods.grid.reaction import Reaction
from jaxpde._methods.tridiagonal import Bands, Cycle
from jaxpde._tracing import frozen

# The four-point curvature beside a curved wall is this many times as stiff as the three-point one.
_BESIDE_WALL = 3 / 2


def solved(operator: Operator, linear: Linearised, h: Array, right: Array) -> Array:
    """About `(I - h · Jacobian)⁻¹ right`, and zero at the fixed nodes.

    A node very near a curved wall is stiff along every axis, and a product of such factors would leave it stuck.
    So what the wall adds to its rates goes into one diagonal factor.
    """
    h = jax.lax.stop_gradient(h)
    if operator.walls:
        right = where(operator.walls.fixed, 0, right)
    if operator.walls and operator.walls.cuts:
        pairs = list(zip(frozen(operator.axes), frozen(operator.plain), linear.down, linear.up, strict=True))
        downs = [down * jnp.minimum(axis.below / plain.below, 1) for axis, plain, down, _ in pairs]
        ups = [up * jnp.minimum(axis.above / plain.above, 1) for axis, plain, _, up in pairs]
        diagonal = 1 + _BESIDE_WALL * h * (sum(linear.down + linear.up) - sum(downs + ups))
        linear, h, right = linear._replace(down=downs, up=ups), h / diagonal, right / diagonal
    for k, factor in enumerate(factors_of(operator, linear, h)):
        right = factor.solve(right, k)
    return right


def ties_of(operator: Operator, linear: Linearised) -> list[tuple[Array, Array]]:
    """For each axis, how strongly the Jacobian ties a node to those below and above it."""
    links = []
    for axis, beyond, down, up in zip(operator.axes, operator.beyond, linear.down, linear.up, strict=True):
        # An end that keeps its curvature has no diffusion. Its drift, either way, ties it to its neighbour.
        follow = beyond.follow if axis.mirror is None else where(axis.mirror, -1, beyond.follow)
        lower = where(axis.low_end | axis.idle, 0, abs(down - where(axis.high_end, follow * up, 0)))
        upper = where(axis.high_end | axis.idle, 0, abs(up - where(axis.low_end, follow * down, 0)))
        if axis.mirror is not None and axis.first is not None:  # The quartic there is stiffer than three points.
            stiffer = frozen(where(axis.mirror, jnp.maximum(abs(steepness(axis)) * axis.gap, 1), 1))
            lower, upper = stiffer * lower, stiffer * upper
        links.append((lower, upper))
    return links


def factors_of(operator: Operator, linear: Linearised, h: Array) -> list[Bands | Cycle | Reaction]:
    """One for each axis, and a last one in a system. Their product is `I - h · Jacobian`, to first order."""
    linear = frozen(linear) if operator.functions.domain else linear
    whole: Any = 1
    if (layer := operator.functions.layer) is not None:
        # Shared among the axes, a layer's discount would be squared, and `u` would hardly move. So it acts first.
        discount = layer.present * jnp.maximum(-linear.growth, 0)
        whole, linear = 1 + h * discount, linear._replace(growth=linear.growth + discount)
        h = h / whole
    speeds = [h * (down + up) + 1 for down, up in zip(linear.down, linear.up, strict=True)]
    share = h * linear.growth / sum(speeds[1:], speeds[0]) if linear.coupling is None else 0
    factors: list[Bands | Cycle | Reaction] = []
    for axis, (lower, upper), speed in zip(operator.axes, ties_of(operator, linear), speeds, strict=True):
        lower, upper = h * lower, h * upper
        bands = lower, 1 + lower + upper - where(axis.idle, 0, share * speed), upper
        if layer is not None and not factors:
            bands = jax.tree.map(lambda band: whole * band, bands)
        factors.append(Bands(*bands) if axis.period is None else Cycle(*bands, axis.period))
    return factors if linear.coupling is None else [*factors, Reaction.of(linear.growth, linear.coupling, h)]
