"""Points `(t, x, y, z, γ)` that the solution is likely to meet, found before solving.

They lie on the paths of wandering.py. The base probes have the derivatives of the function that those paths follow, and
the others have the Hessians of guesses.py.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Bounds, Equation, Jet, Region, fill, volatility
from jaxpde._scheme.guesses import all_finite, guesses, terminal_jet
from jaxpde._scheme.stand_in import StandIn
from jaxpde._scheme.wandering import PATHS, STEPS, Cloud, wander, wander_widely
from jaxpde._support import Stream, merged, pick
from jaxpde._tracing import each

# Each step gives this many of its paths as probes; fewer where each probe costs a large eigenproblem.
_SITES, _SITES_WHEN_DENSE, _DENSE = 8, 2, 500


class Probes(NamedTuple):
    """Points, stacked on the first axis, and G's derivatives at each."""

    t: Float[Array, " n"]
    x: Float[Array, "n d"]
    jet: Jet
    slope: Jet

    def keep(self, usable: Bool[Array, " n"]) -> "Probes":
        """Replaces each unusable probe by a usable one, so that shapes stay fixed and no mask is needed."""
        return pick(self, jnp.where(usable, jnp.arange(len(usable)), jnp.argmax(usable)))

    def finite(self) -> "Probes":
        return self.keep(jax.vmap(all_finite)(*self.slope))


class Survey(NamedTuple):
    """The usable probes, the cloud, and the base probes with what was found at each."""

    probes: Probes
    cloud: Cloud
    base: Probes
    generator: Float[Array, " n"]
    terminal_finite: Bool[Array, " n"]
    generator_finite: Bool[Array, " n"]

    def seen_from(self, moving: Equation) -> "Survey":
        """The same survey in the frame of that equation."""
        if (velocity := moving.velocity) is None:
            return self

        def moved(probes: Probes) -> Probes:
            slope = probes.slope._replace(z=probes.slope.z - velocity)
            return probes._replace(x=moving.in_motion(probes.t[:, None], probes.x), slope=slope)

        t = jnp.linspace(0, moving.horizon, len(self.cloud.mean), dtype=moving.dtype)[:, None]
        cloud = Cloud(moving.in_motion(t, self.cloud.mean), self.cloud.variance, self.cloud.mixing)
        generator = self.generator - self.base.jet.z @ velocity
        return self._replace(probes=moved(self.probes), cloud=cloud, base=moved(self.base), generator=generator)


def probes_at(equation: Equation, t: Array, x: Array, jet: Jet) -> Probes:
    """Probes from values that a solve visited."""
    return Probes(t, x, jet, jax.vmap(equation.linearise)(t, x, jet)[1])


def survey(equation: Equation, starts: Bounds, region: Region, stream: Stream, fan: bool = False) -> Survey:
    """Probes along paths that start in the box `starts`. An argument that `region` bounds is drawn from there.

    `fan` allows a wider box. In a system each component has its own paths, and they are taken together.
    """
    found = each(lambda own: _survey(own, starts, region, stream, fan), equation, equation.components)
    if equation.components is None:
        return found
    return merged(found._replace(cloud=None))._replace(cloud=pick(found.cloud.pooled(), 0))


def _survey(equation: Equation, starts: Bounds, region: Region, stream: Stream, fan: bool) -> Survey:
    pattern, d, dtype, chart = equation.pattern, equation.d, equation.dtype, equation.chart
    streams = {name: stream.child(i) for i, name in enumerate(["paths", "noise", "t", "x", "y", "z", "gamma"])}
    paths, cloud, _, stand_in = (wander_widely if fan else wander)(equation, starts, streams["paths"])
    sites = _SITES if pattern.size < _DENSE else _SITES_WHEN_DENSE
    if jax.tree.leaves(region):  # A range that was asked for deserves a closer look.
        sites *= 4
    rank = jnp.arange((STEPS + 1) * sites)
    count = len(rank)
    adapters: dict[str, Any] = {"x": chart.inner, "gamma": pattern.take}

    def override(name: str, shape: tuple[int, ...], default: Array) -> Array:
        box = region.box(name, shape, dtype)
        if box is None:
            return default
        return jax.vmap(adapters.get(name, lambda a: a))(fill(streams[name], box, count))

    t = override("t", (), (rank // sites).astype(dtype) * equation.horizon / STEPS)
    x = override("x", (d,), paths[rank // sites, rank % PATHS])
    jet = jax.vmap(lambda x: terminal_jet(equation, x))(x)
    terminal_finite = jnp.isfinite(jet.y)
    if fan:
        jet = jax.vmap(StandIn.of)(stand_in.at(t / equation.horizon), jet)
    if jax.tree.leaves((region.y, region.z, region.gamma)):  # These bounds are in the user's variables.
        y, z, gamma = jax.vmap(lambda x, jet: chart.outer_jet(x, jet, pattern))(x, jet)
        jet = Jet(override("y", (), y), override("z", (d,), z), override("gamma", (d, d), gamma))
        jet = jax.vmap(lambda x, jet: chart.inner_jet(chart.outer(x), jet, pattern))(x, jet)
    found = examine(equation, t, x, jet, cloud, streams["noise"], region.gamma is None)
    return found._replace(terminal_finite=terminal_finite)


def examine(equation: Equation, t: Array, x: Array, jet: Jet, cloud: Cloud, stream: Stream, guess: bool) -> Survey:
    """Probes at these points; and with `guess`, at the same points with other Hessians."""
    pattern, d, dtype = equation.pattern, equation.d, equation.dtype
    noise = stream.normal(dtype, len(t), pattern.size)
    jets, slopes, usable, values = jax.vmap(lambda *site: guesses(equation, *site))(t, x, jet, noise)
    base = Probes(t, x, jet, jax.tree.map(lambda a: a[:, 0], slopes))
    probes, allowed = base, usable[:, 0]
    if guess:
        probes = Probes(t.repeat(usable.shape[1]), x.repeat(usable.shape[1], axis=0), *merged((jets, slopes)))
        allowed = usable.ravel()
    probes = probes.keep(allowed)
    if pattern.cross:
        root = volatility(equation.pattern, probes.slope.gamma.mean(axis=0))
        lengths = jnp.linalg.norm(root, axis=1, keepdims=True)
        cloud = Cloud(cloud.mean, cloud.variance, jnp.where(lengths > 0, root / lengths, jnp.eye(d, dtype=dtype)))
    return Survey(probes, cloud, base, values, jnp.isfinite(jet.y), usable[:, 0])
