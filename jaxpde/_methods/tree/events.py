"""An event's update, on the lattice."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.interpolation import points_for_date
from jaxpde._methods.tree.lattice import Lattice
from jaxpde._methods.tree.snapshots import Snapshots
from jaxpde._methods.tree.stencils import Nodal
from jaxpde._problem import Equation, Update, taylor, times
from jaxpde._tracing import Regularity

# Nodes that are updated at once, each of which reads a patch of the lattice.
_BATCH = 2**13


def updated(equation: Equation, lattice: Lattice, t: Array, u: Nodal, points: int) -> Nodal:
    """`u` just before `t`, if that is a date before the horizon. With `points`, the change is averaged as g is."""
    calendar, d = equation.calendar, equation.d
    if calendar is None or not equation.updated:
        return u
    date, level = calendar.date_at(t), Snapshots(lattice, t[None], u[None], None)

    def later(x: Array) -> Array:
        """Beyond the lattice it is the value at the edge."""
        index = lattice.index(x)
        inside = lattice.x0 + times(lattice.axes, jnp.clip(index, -lattice.radius, lattice.radius))
        return level(t, jnp.where(jnp.abs(index).max() > lattice.radius, inside, x))

    def act(update: Update) -> Nodal:
        def at_node(x: Array) -> Any:
            if not points or calendar.regularity == Regularity.SMOOTH:
                return update(x, later) - later(x)
            known, own = update.expanded(x, later), taylor(later, x[None])
            around = x + jax.vmap(times, (None, 0))(
                lattice.axes, points_for_date(d, points, calendar.acting, date, x.dtype)
            )
            return (jax.vmap(update.close_by, (0, None))(around, known) - own(around)).mean()

        nodes = lattice.nodes(lattice.radius).reshape(d, -1).T
        return u + jax.lax.map(at_node, nodes, batch_size=min(_BATCH, len(nodes))).reshape(u.shape)

    return calendar.on(jnp.where(t < equation.horizon, date, -1), act, u)
