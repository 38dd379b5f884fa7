"""The branches of an inequality that take no time: stopping, switching, and pushing the state.

Each is differenced along its own push, and scaled to move the chain as fast as the main branch does. Howard's
iteration then picks one branch at each node.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.ends import Beyond
from jaxpde._methods.grid.operator import Linearised, Operator
from jaxpde._methods.grid.pointwise import Jets
from jaxpde._methods.grid.sides import Sides, sides_of
from jaxpde._support import replaced
from jaxpde._tracing import frozen, gathered

# The main branch crosses an end if this share of its moves there would. At a natural edge only rounding does.
_CROSSING = 0.01

Links = list[tuple[Array, Array]]


class Acted(NamedTuple):
    """The equation at each node; the nodes at which an act is `taken`; and those of them where it `stays` put."""

    linear: Linearised
    links: Links
    taken: Array
    stays: Array


class _Act(NamedTuple):
    """As in `Linearised`, after dividing by the rate of leaving the node. `rate` is then what the act gains."""

    rate: Array
    links: Links
    growth: Array
    coupling: Array | None
    allowed: Array
    forced: Array


class _Around(NamedTuple):
    """What an act reads. For each axis, `exits` are -1 or 1 at an open end that the main branch would cross."""

    t: Array
    u: Array
    sides: list[Sides]
    others: Any
    exits: list[Array]


def speed_of(links: Links, growth: Any) -> Array:
    """The rate of leaving a node."""
    return sum((lower + upper for lower, upper in links), abs(growth))


def between_acts(operator: Operator) -> Operator:
    """For the main branch. `_along_pushes` finishes what this changes on the axes that are pushed.

    An open end does not reflect, or paths would be pushed to it for ever to be sent back for nothing. And paths stick
    where a drift meets a push, so with no diffusion that drift has monotone differences too.
    """
    functions, axes, beyond = operator.functions, list(operator.axes), list(operator.beyond)
    for k in np.flatnonzero(functions.pushed):
        axes[k] = axes[k] if functions.diffused[k] else axes[k]._replace(first=None)
        beyond[k] = Beyond(jnp.ones_like(beyond[k].follow), 0 * beyond[k].low, 0 * beyond[k].high)
    return replaced(operator, axes=axes, beyond=beyond)


def _along_pushes(operator: Operator, t: Array, u: Array, sides: list[Sides], main: Acted) -> Acted:
    """A drift that would leave by an open end waits there, and a monotone one gets its terms of higher order."""
    rate, links = main.linear.rate, list(main.links)
    for k in np.flatnonzero(operator.functions.pushed).tolist():
        axis, b, own = operator.axes[k], main.linear.slopes.z[k], sides[k]
        before, after = axis.neighbours(operator.walls.seen(t, u, k) if operator.walls else u, k, (-1, 1))
        behind, ahead, leaving = (u - before) / axis.below, (after - u) / axis.above, b * axis.outward > 0
        rate -= where(leaving, b * where(axis.low_end, ahead, behind), 0)
        links[k] = where(leaving, 0, links[k][0]), where(leaving, 0, links[k][1])
        if axis.first is not None and not operator.functions.diffused[k]:
            inward = ~(axis.idle | where(b > 0, axis.high_end, axis.low_end))
            rate += where(inward, b * where(b > 0, own.ahead - ahead, own.behind - behind), 0)
    return main._replace(linear=main.linear._replace(rate=rate), links=links)


def with_acts(
    operator: Operator, u: Array, earlier: Array | None, main: Acted, speed: Array, lingering: float
) -> Acted:
    """`earlier` is as in `sides_of`. Where it acts, the chain keeps the share `lingering` of the main branch."""
    t = jnp.zeros((), u.dtype)
    sides = [sides_of(operator, t, u, earlier, k) for k in range(u.ndim)]
    main = _along_pushes(operator, t, u, sides, main)
    others = gathered((u, [(own.behind + own.ahead) / 2 for own in sides])) if operator.functions.components else None
    rates = zip(operator.axes, main.linear.down, main.linear.up, strict=True)
    exits = [axis.outward * (where(axis.low_end, down, up) > _CROSSING * (down + up)) for axis, down, up in rates]
    for sense, functions in zip((1, -1), operator.functions.acts, strict=True):
        if functions is not None:
            act = _best(replaced(operator, functions=functions), _Around(t, u, sides, others, exits), sense)
            main = _weighed(main, act, sense, speed, lingering)
    return main


def _best(operator: Operator, around: _Around, sense: int) -> _Act:
    """Each choice of sides for the slopes proposes a push. Beyond an end is a cliff, which proposes going back."""

    def beside_cliffs(axis: Any, own: Sides) -> Sides:
        steep = 2 * sense * abs(where(axis.idle, 0, frozen(own.ahead))).max()
        return own._replace(
            behind=where(axis.low_end, steep, own.behind), ahead=where(axis.high_end, -steep, own.ahead)
        )

    around = around._replace(sides=list(map(beside_cliffs, operator.axes, around.sides)))
    choices = jnp.array(list(itertools.product((False, True), repeat=around.u.ndim)))
    tried = jax.vmap(functools.partial(_proposed, frozen(operator), frozen(around), False))(choices)
    eligible = where(tried.forced.any(axis=0), tried.forced, tried.allowed)
    best = jnp.argmax(where(eligible, sense * tried.rate, -jnp.inf), axis=0)
    return _proposed(operator, around, True, choices.T[:, best])


def _proposed(operator: Operator, around: _Around, differentiated: bool, ahead: Array) -> _Act:
    """Nothing says what leaving the grid is worth, and a control would exploit a guess.

    So no act may push the state off it, and one that leads back from an exit is forced.
    """
    t, u, sides, others, exits = around
    z = [where(ahead[k], own.ahead, own.behind) for k, own in enumerate(sides)]
    jets = Jets(u, z, [jnp.zeros_like(u)] * operator.functions.pattern.size, others)
    rate, slopes, defined = operator.evaluate(t, jets, 1 + t, differentiated)
    links, leaves, back = [], operator.idle | operator.fixed, jnp.zeros(u.shape, bool)
    for axis, b, used, own, outward in zip(operator.axes, slopes.z, z, sides, exits, strict=True):
        rate += b * (where(b > 0, own.ahead, own.behind) - used)
        links.append((jnp.maximum(-b, 0) / frozen(own.below), jnp.maximum(b, 0) / frozen(own.above)))
        leaves, back = leaves | (axis.low_end & (b < 0)) | (axis.high_end & (b > 0)), back | (b * outward < 0)
    pace = speed_of(links, slopes.y)
    allowed, whole = defined & (pace > 0) & ~leaves, (rate, links, slopes.y, slopes.others and slopes.others[0])
    rate, links, growth, coupling = jax.tree.map(lambda a: a / where(allowed, pace, 1), whole)
    return _Act(rate, links, growth, coupling, allowed, allowed & back)


def _weighed(found: Acted, act: _Act, sense: int, speed: Array, lingering: float) -> Acted:
    """Where `u` is still far off, acts that lose can beat the main branch, and undo each other for ever.

    So their Jacobian keeps the share of the main one that would then solve that branch. It vanishes as `u` converges.
    """
    old, (new, before) = found.linear, frozen((speed * act.rate, found.linear.rate))
    taken, stays = act.forced | (act.allowed & (sense * (new - before) > 0)), speed_of(act.links, 0) == 0
    share = lingering + where(taken & (sense * new < 0) & ~act.forced, new / before, 0)

    def mixed(own: Any, other: Any) -> Any:
        return jax.tree.map(lambda a, b: where(taken, speed * a + share * b, b), own, other)

    down, up = mixed(tuple(map(list, zip(*act.links, strict=True))), (old.down, old.up))
    rate, growth, coupling = mixed((act.rate, act.growth, act.coupling), (old.rate, old.growth, old.coupling))
    linear = old._replace(
        rate=rate - share * before, down=down, up=up, growth=growth, defined=old.defined | taken, coupling=coupling
    )
    return Acted(linear, mixed(act.links, found.links), found.taken | taken, where(taken, stays, found.stays))
