"""One small set of ridges that every link of a chain or a lattice shares, so that its size does not grow with `d`.

A link joins coordinates `i` and `i + offset`. Its ridges see those two, the next one at each end, and a few numbers
that say how g differs from one link to another.
"""

import collections
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.learned.features import Features
from jaxpde._methods.learned.ridges import Motion, Parameters, Ridges, Shape
from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import Cloud, terminal_jet
from jaxpde._support import Stream, normalised
from jaxpde._tracing import finite, links_of

# A graph has at least so many links with one offset, and at most so many for each coordinate, and so many offsets.
_FEWEST, _DENSEST, _OFFSETS = 3, 6, 2
# A link's ridges see so many coordinates; then whether it has each outer one, and so many more descriptors.
_PATCH, _DESCRIPTORS = 4, 2
# Links are compared at so many states. Their couplings may differ in so many ways, down to this share of the largest.
_PROBES, _MODES, _FAINT = 16, 3, 0.1
# The shares of the units that are ramps, and ramps or steps.
_KINDS = (1 / 4, 1 / 2)
# A coupling that rides on a steep g changes fastest near the horizon. So there the links' clock runs as many times
# faster as G varies more than g does, on so many points; but at most this many times.
_PACE_POINTS, _FASTEST = 64, 4.0


@dataclasses.dataclass(frozen=True)
class Graph:
    """For each link, its four coordinates in order, with `d` for a missing outer one; and whether g has any."""

    d: int
    patches: tuple[tuple[int, int, int, int], ...]
    in_g: bool

    @classmethod
    def of(cls, equation: Equation) -> "Graph | None":
        d, axes = equation.d, np.arange(equation.d)
        diagonal = np.pad(axes, (0, len(equation.pattern.cross)), constant_values=-1)
        in_g = links_of(equation.terminal, [axes])
        pairs = in_g | links_of(equation.generator, [None, axes, None, axes, diagonal])
        families = collections.defaultdict(set)
        for i, j in pairs:
            families[min(j - i, d - j + i)].add(i if 2 * (j - i) <= d else j)
        needed, offsets = max([_FEWEST, *(len(starts) / 2 for starts in families.values())]), []
        for offset in sorted(families):  # A patch already reaches twice its offset.
            if len(families[offset]) >= needed and offset / 2 not in offsets:
                offsets.append(offset)
        if not offsets or len(pairs) > _DENSEST * d:
            return None
        patches = [
            ((i - a) % d if (i - a) % d in families[a] else d, i, j, (j + a) % d if j in families[a] else d)
            for a in offsets[:_OFFSETS]
            for i, j in ((i, (i + a) % d) for i in sorted(families[a]))
        ]
        return cls(d, tuple(patches), bool(in_g))

    def common(self, cloud: Cloud) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """A centre and a scale that coordinates share if they play the same part in their links."""
        _, firsts, seconds, _ = np.array(self.patches).T
        part = np.arange(self.d)
        part[firsts], part[seconds] = -1, -1 if np.isin(firsts, seconds).any() else -2
        _, part, counts = np.unique(part, return_inverse=True, return_counts=True)

        def mean(values: Array) -> Array:
            return (jax.ops.segment_sum(values, part, len(counts)) / counts.astype(values.dtype))[part]

        centre = cloud.mean.mean(axis=0)
        return mean(centre), jnp.sqrt(mean(cloud.scale**2 + (centre - mean(centre)) ** 2))


class Patches(NamedTuple):
    """`tau` is on the links' own clock, and `pace` is that clock's speed. `pairs` are the pattern's, in `w`."""

    tau: Float[Array, " #n"]
    pace: Float[Array, " #n"]
    w: Float[Array, "d+1 n"]
    pairs: Float[Array, "n forms 2 d+1"] | None

    @property
    def forms(self) -> int:
        return 0 if self.pairs is None else self.pairs.shape[1]


class Links(eqx.Module):
    """The sum over links of `ridges`, which read `(x - centre) / scale`. `gains` multiply the units' amplitudes.

    Their clock runs `1 + warp` times as fast at the horizon.
    """

    ridges: Ridges
    centre: Float[Array, " d"]
    scale: Float[Array, " d"]
    descriptors: Float[Array, "links descriptors"]
    gains: Float[Array, "links units"]
    height: Float[Array, ""]
    warp: Float[Array, ""]
    wanted: Bool[Array, ""]
    graph: Graph = eqx.field(static=True)
    holds_g: ClassVar[bool] = False

    @property
    def parameters(self) -> Parameters:
        return self.ridges.parameters

    def with_parameters(self, parameters: Parameters) -> "Links":
        return dataclasses.replace(self, ridges=self.ridges.with_parameters(parameters))

    def scales(self) -> Parameters:
        return self.ridges.scales()

    def sites(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> Patches:
        warped, pace = (1 + self.warp) * tau / (1 + self.warp * tau), (1 + self.warp) / (1 + self.warp * tau) ** 2
        pairs = None if pattern.pairs is None else jnp.pad(pattern.pairs / self.scale, [(0, 0)] * 3 + [(0, 1)])
        return Patches(warped, pace, jnp.pad(((x - self.centre) / self.scale).T, ((0, 1), (0, 0))), pairs)

    def _local(self, pattern: Pattern, forms: int) -> tuple[Pattern, np.ndarray, Array]:
        """The entries that a link has to give; and for each link, their places in `pattern` and their units."""
        patches = np.array(self.graph.patches)
        position = np.pad(pattern.position, (0, 1), constant_values=-1)
        pairs = [(a, b) for a, b in Pattern.full(_PATCH).cross if (position[patches[:, a], patches[:, b]] >= 0).any()]
        local = Pattern(_PATCH + self.descriptors.shape[1], tuple(pairs))
        padded = np.pad(patches, ((0, 0), (0, local.d - _PATCH)), constant_values=self.graph.d)
        places = position[padded[:, local.rows], padded[:, local.columns]]
        scales = jnp.pad(self.scale, (0, 1), constant_values=1)[padded]
        places = np.hstack([places, np.tile(pattern.size + np.arange(forms), (len(places), 1))])
        units = jnp.pad(local.outer(scales, scales), ((0, 0), (0, forms)), constant_values=1)
        return local, np.where(places < 0, pattern.size + forms, places), units

    def _over_links(self, sites: Patches, local: Pattern, add: Any, total: Any, *more: Any) -> Any:
        """Folds `add(total, the link's ridges, its sites, its coordinates, its gains, *its more)`."""
        shape, motion = self.parameters

        def link(total: Any, own: tuple[Array, ...]) -> tuple[Any, None]:
            patch, descriptors, gains, *rest = own
            gained = (
                shape._replace(amplitude=gains * shape.amplitude),
                motion._replace(amplitude=gains * motion.amplitude),
            )
            f = jnp.concatenate([sites.w[patch], jnp.tile(descriptors[:, None], (1, sites.w.shape[1]))])
            ridges = self.ridges.with_parameters(gained)
            padded = jnp.pad(patch, (0, local.d - _PATCH), constant_values=self.graph.d)
            wanted = local if sites.pairs is None else dataclasses.replace(local, pairs=sites.pairs[..., padded])
            return add(total, ridges, ridges.sites(sites.tau, f.T, wanted), patch, gains, *rest), None

        links = np.array(self.graph.patches), self.descriptors, self.gains, *more
        return jax.lax.scan(jax.checkpoint(link, prevent_cse=False), total, links)[0]

    def values(self, tau: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        def add(total: Array, ridges: Ridges, sites: Any, *_: Array) -> Array:
            return total + ridges.values_at(sites.tau, sites.f)

        local = Pattern(_PATCH + self.descriptors.shape[1])
        return self._over_links(self.sites(tau[None], x, local), local, add, jnp.zeros(len(x), x.dtype))

    def jets(self, tau: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        return self.jets_at(self.sites(tau[None], x, pattern), pattern)

    def jets_at(self, sites: Patches, pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        local, places, units = self._local(pattern, sites.forms)

        def add(total: Any, ridges: Ridges, sites: Any, patch: Array, _: Array, places: Array, units: Array) -> Any:
            (y, z, gamma, rate), (jets, rates) = total, ridges.jets_at(sites, local)
            z, gamma = z.at[patch].add(jets.z.T[:_PATCH]), gamma.at[places].add((jets.gamma / units).T)
            return y + jets.y, z, gamma, rate + rates

        zero = jnp.zeros_like(sites.w[0])
        start = zero, jnp.zeros_like(sites.w), jnp.tile(zero, (pattern.size + sites.forms + 1, 1)), zero
        y, z, gamma, rate = self._over_links(sites, local, add, start, places, units)
        return Jet(y, z[:-1].T / self.scale, gamma[:-1].T), sites.pace * rate

    def jacobian(self, sites: Patches, slope: Jet, ageing: Array, pattern: Pattern) -> Parameters:
        """As `Ridges.jacobian`."""
        (local, places, units), share = self._local(pattern, sites.forms), self.ridges.height / self.height
        aged = sites.pace * ageing
        drift, diffusion = (jnp.pad(a.T, ((0, 1), (0, 0))) for a in (slope.z / self.scale, slope.gamma))

        def add(total: Any, ridges: Ridges, sites: Any, patch: Array, gains: Array, places: Array, units: Array) -> Any:
            z = jnp.pad(drift[patch].T, ((0, 0), (0, local.d - _PATCH)))
            shape, motion = ridges.jacobian(sites, Jet(slope.y, z, diffusion[places].T / units), aged, local)
            found = (part._replace(amplitude=gains[:, None] * part.amplitude) for part in (shape, motion))
            return jax.tree.map(lambda a, b: a + share * b, total, tuple(found))

        start = jax.tree.map(lambda a: jnp.zeros((*a.shape, len(ageing)), a.dtype), self.parameters)
        return self._over_links(sites, local, add, start, places, units)


def _modes(signatures: Float[Array, "links probes"], count: int) -> tuple[Float[Array, "links count"], Array]:
    """The leading ways in which links differ, each with a mean square of one; and their strengths."""
    strengths, axes = jnp.linalg.eigh(signatures.T @ signatures)
    found = normalised((signatures @ axes[:, ::-1][:, :count]).T).T * len(signatures) ** 0.5
    return found, jnp.sqrt(jnp.maximum(strengths[::-1][:count], 0))


def _warp(equation: Equation, cloud: Cloud, stream: Stream) -> Float[Array, ""]:
    def look(x: Array) -> Array:
        jet = terminal_jet(equation, x)
        return finite(jnp.stack([jet.y, equation.horizon * equation(equation.horizon, x, jet)]))

    x = cloud.mean[-1] + cloud.scale * cloud.draw(stream.child(2), _PACE_POINTS)
    level, change = jax.vmap(look)(equation.confine(equation.horizon, x)).std(axis=0)
    return jnp.clip(finite(change / level), 1, _FASTEST) - 1


def seed_links(equation: Equation, graph: Graph, cloud: Cloud, height: Array, units: int, stream: Stream) -> Links:
    """Its amplitudes are zero. Links are compared by g, or by the source if g does not join them."""
    (centre, scale), patches, dtype = graph.common(cloud), np.array(graph.patches), equation.dtype
    t, jet, axes = equation.horizon / 2, terminal_jet(equation, centre), jnp.arange(equation.d)
    moves = stream.child(0).normal(dtype, _PROBES, 1, 2) * jnp.array([[1, 1], [1, 0], [0, 1], [0, 0]], dtype)

    def look(ends: Array, move: Array) -> Array:
        x = equation.confine(t, centre + scale * (move[0] * (axes == ends[0]) + move[1] * (axes == ends[1])))
        return finite(jnp.stack([equation.terminal(x), equation.horizon * equation(t, x, jet)]))

    found = jax.lax.map(lambda ends: jax.vmap(look, (None, 0))(ends, moves.reshape(-1, 2)), patches[:, 1:3])
    both, first, second, neither = jnp.moveaxis(found.reshape(len(patches), _PROBES, 4, 2), 2, 0)
    mixed, alone = both - first - second + neither, jnp.concatenate([first - neither, second - neither], axis=1)
    rounding = 100 * jnp.finfo(dtype).eps * jnp.abs(both).max(axis=(0, 1))
    joins = jnp.abs(mixed).max(axis=(0, 1)) > rounding
    which = jnp.where(joins[0], 0, 1)
    modes, strengths = _modes(jnp.where(joins.any(), mixed[..., which], 1), _MODES)
    gains = modes[:, jnp.arange(units) % jnp.sum(strengths >= _FAINT * strengths[0])]
    alone = alone[..., jnp.where(jnp.abs(alone[..., 0]).max() > rounding[0], 0, 1)]
    others, strengths = _modes(alone - alone.mean(axis=0), _DESCRIPTORS)
    others *= finite(strengths / jnp.linalg.norm(alone))
    descriptors = jnp.concatenate([(patches[:, ::3] == graph.d).astype(dtype), others], axis=1)

    count, rank = _PATCH + descriptors.shape[1], np.arange(units)
    noise, zeros = stream.child(1).normal(dtype, units, count + 2), jnp.zeros(units, dtype)
    # Most units start on the link's own two coordinates.
    reach = np.where(rank[:, None] % 4 == 3, [0.7, 1, 1, 0.7], [0.1, 1, 1, 0.1]).astype(dtype)
    weights = (
        normalised(jnp.pad(reach * noise[:, :_PATCH], ((0, 0), (0, count - _PATCH)))) * 1.5 * jnp.exp(noise[:, -1:] / 2)
    )
    none, one = jnp.zeros(0, dtype), jnp.ones(count, dtype)
    features = Features(0 * one, one, jnp.diag(one), (), none, none, none, 0 * height, height / len(patches) ** 0.5)
    shape = Shape(weights, noise[:, -2], zeros, jnp.zeros(count + 1, dtype))
    motion = Motion(
        zeros,
        zeros,
        0.4 * jnp.linalg.norm(weights, axis=1),
        jnp.zeros((3, units), dtype),
        jnp.zeros((3, count + 1), dtype),
    )
    ridges = Ridges(shape, motion, features, (round(units * _KINDS[0]), round(units * _KINDS[1])))
    warp = _warp(equation, cloud, stream)
    return Links(ridges, centre, scale, descriptors, gains, height, warp, jnp.array(True), graph)
