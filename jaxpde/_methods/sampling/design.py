"""Where the sampled methods put their points: along paths, with some spread added."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import Guide, Task
from jaxpde._methods.sampling.dynamics import clock, clock_reading, follow
from jaxpde._methods.sampling.jumps import jumped
from jaxpde._problem import Argument, Equation, Jet, Pattern
from jaxpde._scheme import Cloud, terminal_jet
from jaxpde._support import Stream, normalised, replaced
from jaxpde._tracing import at_rows, each, finite, stored

# Noise of up to this share of the cloud's scale is added to each point, so that the Hessian is determined
# even at the start, where all paths meet.
_JITTER = 0.4
# Standard deviations of the further spread, at the horizon, along the directions in which a kinked g varies.
_LEAD = 1.2
# A design has so many steps, and between so many paths: as many as make this many coordinates.
_STEPS, _PATHS, _COORDINATES = 32, (256, 1024), 2**15
# No sound model moves a path by this many times the cloud's extent.
_ASTRAY = 20.0
# Diffusion alone is taken to spread the state at most so many times as far as the cloud, which g's pull made.
_WIDEST = 3.0
# One path in this many explores.
_EXPLORER_EVERY = 4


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
    """Paths at equal steps of the `clock`, from time 0 to the horizon.

    `leads` are moves of one standard deviation in the directions along which a kinked g varies. Points spread further
    along those, since a kink that few paths reach can still decide the control, and so a derivative.
    `jitter`, if given, takes the place of `scale` in scattering the points.
    """

    paths: Float[Array, "times paths d"]
    scale: Float[Array, " d"]
    leads: Float[Array, "paths d"] | None
    jitter: Float[Array, " d"] | None = None
    # Whether it covers a period only, and so keeps its own starts.
    partial: bool = eqx.field(static=True, default=False)

    @property
    def law(self) -> Cloud:
        """That of the paths themselves."""
        even = jax.vmap(Cloud(self.paths.mean(axis=1), self.paths.var(axis=1)).at)
        fractions = jnp.linspace(0, 1, len(self.paths), dtype=self.paths.dtype)
        return Cloud(*even(clock_reading(fractions)))

    @property
    def cloud(self) -> Cloud:
        return widened(self.law, self.scale)

    @classmethod
    def guided(cls, task: Task, guide: Guide) -> "Design":
        """Along the guide's own dynamics, however far from the task's cloud."""
        starts = start_points(task, _PATHS[0], task.stream.child(-17))
        paths = follow(task.equation, guide.jets, starts, _STEPS, task.stream.child(-18), guide)
        return cls(paths, cls(paths, guide.scale, None).law.scale, None)

    def following(
        self, task: Task, jets_at: Callable[[Array, Array, Pattern], Jet], stream: Stream, guide: Guide | None = None
    ) -> "Design":
        """Along the dynamics that these jets imply. A path that a poor model sends far astray keeps its old course.

        In a system the components share out the paths, and `jets_at` is a pytree.
        """
        (times, count, _), m = self.paths.shape, task.equation.components
        starts = self.paths[0] if self.partial else start_points(task, count, stream.child(0))
        paths = each(
            lambda own: follow(own[0], own[1], starts, times - 1, stream.child(1), guide), (task.equation, jets_at), m
        )
        if m is not None:
            paths = at_rows(paths.swapaxes(1, 2), jnp.arange(count) // _EXPLORER_EVERY % m).swapaxes(0, 1)
        reach = _ASTRAY * (task.cloud.scale + jnp.ptp(self.paths.mean(axis=1), axis=0))
        if guide is not None:  # It was solved for, and may well lead further than the probes went.
            reach = jnp.where(guide.wanted, jnp.inf, reach)
        sane = (jnp.abs(paths - self.paths) < reach).all(axis=(0, 2), keepdims=True)
        paths, scale = jnp.where(sane, paths, self.paths), task.cloud.scale
        if task.equation.stationary:  # The probes followed a guess, under which nothing may have held the state in.
            scale = jnp.clip(paths.std(axis=(0, 1)), scale / _WIDEST, scale)
        return replaced(self, paths=paths, scale=scale)

    def during(self, early: Array, share: Array) -> "Design":
        """The part of the paths that starts at this fraction of the horizon, and lasts this share of it."""
        steps = len(self.paths) - 1
        position = steps * clock_reading(early + share * clock(jnp.linspace(0, 1, steps + 1, dtype=early.dtype))[0])
        i = jnp.clip(jnp.floor(position), 0, steps - 1).astype(int)
        later = (position - i)[:, None, None]
        leads = None if self.leads is None else jnp.sqrt(share) * self.leads
        return Design((1 - later) * self.paths[i] + later * self.paths[i + 1], self.scale, leads, partial=True)

    def exploring(self, task: Task, wanted: Array | bool = True) -> "Design":
        """If the drift is a control, paths run down g's nearest slope, and may pass a better valley by.

        So some of them are replaced by paths that move as if nobody steered.
        """
        if self.partial or not task.equation.generator.slopes_read([Argument.Z])[0]:
            return self
        (times, count, _), cloud, scale = self.paths.shape, task.cloud, free_scale(task)
        fractions = clock(jnp.linspace(0, 1, times, dtype=self.paths.dtype))[0][:, None, None]
        noise, travel = cloud.draw(task.stream.child(-11), count), free_travel(task.equation, cloud)
        free = cloud.mean[0] + fractions * travel + jnp.sqrt(fractions) * scale * noise
        chosen = wanted & (jnp.arange(count)[:, None] % _EXPLORER_EVERY == 0)
        return replaced(self, paths=jnp.where(chosen, free, self.paths))

    def draw(
        self, equation: Equation, fractions: Float[Array, " n"], stream: Stream, scattered: bool = True
    ) -> Float[Array, "n d"]:
        """One point at each of these fractions of the horizon: on the paths, or scattered about them."""
        steps, count = len(self.paths) - 1, self.paths.shape[1]
        position = clock_reading(fractions) * steps
        i = jnp.clip(jnp.floor(position), 0, steps - 1).astype(int)
        later, path = (position - i)[:, None], (jnp.arange(len(i)) + stream.bits(1) % count) % count
        points = (1 - later) * self.paths[i, path] + later * self.paths[i + 1, path]
        if scattered:
            means = self.paths.mean(axis=1)
            centre = (1 - later) * means[i] + later * means[i + 1]
            jitter = self.scale if self.jitter is None else self.jitter
            points = scatter(centre, points - centre, jitter, stream.child(0))
        if scattered and self.leads is not None:
            lengths = _LEAD * jnp.sqrt(fractions) * stream.child(1).normal(points.dtype, len(points))
            points += lengths[:, None] * self.leads[(path + 1) % count]
        return stored(equation.confine(fractions[:, None] * equation.horizon, points))


def centre_of(equation: Equation, cloud: Cloud) -> Float[Array, " d"]:
    return equation.confine(equation.horizon / 2, cloud.mean.mean(axis=0))


def free_scale(task: Task) -> Float[Array, " d"]:
    """How far diffusion alone would spread each coordinate, within limits that the cloud sets."""
    equation, cloud = task.equation, task.cloud
    sigma0 = task.scheme.at(equation.horizon / 2, centre_of(equation, cloud)).sigma0
    free = jnp.sqrt(equation.horizon * jnp.sum(sigma0.reshape(equation.d, -1) ** 2, axis=1))
    return jnp.clip(free, cloud.scale, _WIDEST * cloud.scale)


def free_travel(equation: Equation, cloud: Cloud) -> Float[Array, " d"]:
    """Likewise, how far the drift would carry it if the solution had no slope to steer by."""
    centre = centre_of(equation, cloud)
    flat = terminal_jet(equation, centre)._replace(z=0 * centre)
    travel = equation.horizon * finite(equation.linearise(equation.horizon / 2, centre, flat)[1].z)
    limit = jnp.abs(equation.in_motion(0, 0 * centre)) + _WIDEST * cloud.scale
    return jnp.clip(travel, -limit, limit)


def _with_jumps(equation: Equation, paths: Float[Array, "times paths d"], stream: Stream) -> Array:
    t = equation.horizon * clock(jnp.linspace(0, 1, len(paths), dtype=paths.dtype))[0]

    def advance(x: Array, i: Array) -> tuple[Array, Array]:
        return (jumped(equation, t[i], t[i + 1] - t[i], x + paths[i + 1] - paths[i], stream.child(i)),) * 2

    return jnp.concatenate([paths[:1], jax.lax.scan(advance, paths[0], jnp.arange(len(paths) - 1))[1]])


def first_design(task: Task) -> Design:
    """Straight paths through the cloud that the probes found."""
    equation, cloud = task.equation, task.cloud
    count = min(max(_COORDINATES // equation.d, _PATHS[0]), _PATHS[1])
    mean, variance = jax.vmap(cloud.at)(clock(jnp.linspace(0, 1, _STEPS + 1, dtype=equation.dtype))[0])
    paths = mean[:, None] + jnp.sqrt(variance)[:, None] * cloud.draw(task.stream.child(-2), count)
    if equation.jumps:
        paths = _with_jumps(equation, paths, task.stream.child(-14))
    if not equation.kinked:
        return Design(paths, cloud.scale, None)
    slopes = finite(jax.vmap(jax.grad(equation.terminal))(paths[-1])) * cloud.scale
    return Design(paths, cloud.scale, normalised(slopes) * cloud.scale)
