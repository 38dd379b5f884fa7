"""Time as the equation sees it: where its coefficients jump, and a clock that runs at its own speed between dates."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem.events import slack
from jaxpde._tracing import Reading, Regularity, finite, switches_of

# Time is cut into so many cells, of which so many may hold a switch. Each of those gives its first and its last.
_CELLS, _SWITCHING = 2**13, 512
# The undeclared dates that steps land on.
_ROOM = 32


def undeclared_dates(
    functions: Sequence[Reading], probe: Callable[[Array], Array], declared: Array, horizon: Array
) -> tuple[Float[Array, " room"], Float[Array, ""]] | None:
    """The times at which these functions jump, with the horizon in spare places; or None if they cannot.

    If there are too many, those at which `probe(t)` changes most are kept. The second result is the root of the sum of
    the squares of the others' relative changes.
    """
    switches = list(filter(None, (switches_of(f) for f in functions if f.regularities[0] != Regularity.SMOOTH)))
    if not switches:
        return None
    signature: Any = jax.vmap(lambda t: sum(switch(t) * (2 * k + 1) for k, switch in enumerate(switches)))
    times, near = jnp.linspace(0, horizon, _CELLS + 1, dtype=horizon.dtype), slack(horizon) * horizon
    signs = signature(times)
    changes = signs[1:] != signs[:-1]
    (cells,) = jnp.nonzero(changes, size=_SWITCHING)
    own, other = jnp.concatenate([cells, cells + 1]), jnp.concatenate([cells + 1, cells])

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        same = signature(middle) == signs[own]
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    ends = jax.lax.fori_loop(0, jnp.finfo(horizon.dtype).nmant, halve, (times[own], times[other]))
    real = jnp.tile(jnp.arange(_SWITCHING) < changes.sum(), 2)
    found = jnp.sort(jnp.where(real, jnp.maximum(*ends), horizon))
    new = (jnp.diff(found, prepend=0) > near) & (found < horizon - near)
    new &= (jnp.abs(found[:, None] - declared) > near).all(axis=1)
    # A table that is interpolated has ramps in place of jumps, so each time is also looked at from a cell away.
    gaps = jnp.stack([near, times[1]])[:, None]
    around = jnp.clip(found + jnp.stack([-gaps, gaps]), 0, horizon)
    before, after = finite(jax.vmap(probe)(around.ravel())).reshape(*around.shape, -1)
    typical = jnp.abs(finite(jax.vmap(probe)(times[:: _CELLS // _SWITCHING]))).mean(axis=0)
    sizes = finite(jnp.abs(after - before) / typical).max(axis=(0, 2))
    order = jnp.argsort(-jnp.where(new, sizes, -1))
    kept, rest = order[:_ROOM], order[_ROOM:]
    left = jnp.sum(jnp.where(new, sizes, 0)[rest] ** 2) * jnp.maximum(changes.sum() / _SWITCHING, 1)
    return jnp.where(new[kept], found[kept], horizon), jnp.sqrt(left).astype(horizon.dtype)


class Clock(eqx.Module):
    """It reads `own` at the user's times `told`, and is linear between them. Both run from 0 to the horizon."""

    told: Float[Array, " dates+2"]
    own: Float[Array, " dates+2"]

    def to_user(self, s: Array) -> tuple[Array, Array]:
        """The user's time, kept off the dates, and its derivative. On a date, both are as just after it."""
        return _mapped(self.own, self.told, s, slack(s))

    def from_user(self, t: Array) -> tuple[Array, Array]:
        return _mapped(self.told, self.own, t, 0)


def _mapped(knots: Array, images: Array, point: Array, margin: float) -> tuple[Array, Array]:
    last = jnp.sum(knots[1:] < knots[-1])
    k = jnp.clip(jnp.searchsorted(knots, point + slack(point) * knots[-1], side="right") - 1, 0, last)
    length = images[k + 1] - images[k]
    speed = length / jnp.where(knots[k + 1] > knots[k], knots[k + 1] - knots[k], 1)
    image, gap = images[k] + speed * (point - knots[k]), jnp.minimum(margin * images[-1], length / 2)
    return image + jax.lax.stop_gradient(jnp.clip(image, images[k] + gap, images[k + 1] - gap) - image), speed
