"""Where the sampled methods put their points: along paths, with some spread added."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import Task
from jaxpde._scheme import Cloud
from jaxpde._support import Stream

# Noise of up to this share of the cloud's scale is added to each point, so that the Hessian is determined
# even at the start, where all paths meet.
_JITTER = 0.4
# Standard deviations of the further spread, at the horizon, along the directions in which a kinked g varies.
_LEAD = 1.2


def start_points(task: Task, count: int, stream: Stream) -> Float[Array, "count d"]:
    """Points of the box over which `u(0, ·)` is wanted, and of smaller boxes about `x0`."""
    (low, high), x0 = task.starts, task.equation.x0
    uniform = stream.uniform(x0.dtype, count, len(x0) + 1)
    # In many dimensions a uniform sample keeps to a thin shell, which would miss both x0 and the corners.
    return x0 + 1.5 * uniform[:, :1] * (low - x0 + uniform[:, 1:] * (high - low))


def scatter(centre: Array, offsets: Float[Array, "n d"], scale: Array, stream: Stream) -> Float[Array, "n d"]:
    """Stretches each offset at random, which thickens the shell that they lie on, and adds the jitter."""
    (count, d), dtype = offsets.shape, offsets.dtype
    noise = stream.normal(dtype, count, d + 2)
    stretch = 1 + (0.05 + 0.4 / d**0.5) * (noise[:, :1] + 0.5)
    return centre + stretch * offsets + _JITTER * jnp.tanh(noise[:, 1:2]) * scale * noise[:, 2:]


def widened(cloud: Cloud, scale: Array) -> Cloud:
    """About the spread that `scatter` gives to points of this cloud."""
    return Cloud(cloud.mean, cloud.variance + (_JITTER * scale) ** 2 / 2)


class Design(eqx.Module):
    """Paths at equal steps from time 0 to the horizon.

    `leads` are moves of one standard deviation in the directions along which a kinked g varies. Points spread further
    along those, since a kink that few paths reach can still decide the control, and so a derivative.
    """

    paths: Float[Array, "times paths d"]
    scale: Float[Array, " d"]
    leads: Float[Array, "paths d"] | None

    @property
    def cloud(self) -> Cloud:
        return widened(Cloud(self.paths.mean(axis=1), self.paths.var(axis=1)), self.scale)

    def draw(self, fractions: Float[Array, " n"], stream: Stream) -> Float[Array, "n d"]:
        """One point at each of these fractions of the horizon."""
        steps, count = len(self.paths) - 1, self.paths.shape[1]
        i = jnp.clip(jnp.floor(fractions * steps), 0, steps - 1).astype(int)
        later, path = (fractions * steps - i)[:, None], (jnp.arange(len(i)) + stream.bits(1) % count) % count
        means = self.paths.mean(axis=1)
        centre = (1 - later) * means[i] + later * means[i + 1]
        points = (1 - later) * self.paths[i, path] + later * self.paths[i + 1, path]
        points = scatter(centre, points - centre, self.scale, stream.child(0))
        if self.leads is None:
            return points
        lengths = _LEAD * jnp.sqrt(fractions) * stream.child(1).normal(points.dtype, len(points))
        return points + lengths[:, None] * self.leads[(path + 1) % count]
