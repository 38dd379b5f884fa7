"""A first look along the axes through `x0`: where the equation stops making sense, and how far the state may go.

g stands in for the solution. G is probed beyond an edge only to find it, and no such value reaches the solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.axes import Warp
from jaxpde._methods.grid.form import Form
from jaxpde._methods.grid.jumps import rule
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._problem import Bounds, Domain
from jaxpde._support import pick
from jaxpde._tracing import each, finite, gathered

# Distances from x0, in units of |x0|. One of them is 1, so that zero itself is probed.
_DISTANCES = 2 ** (np.arange(-128, 128) / 8)
# The one, a 256th, over which the drift's slope is taken.
_NEAR = 65
# Each round narrows the bracket around an edge 256 times. Three leave it within 5e-9 of its distance.
_ROUNDS = 3
# The last look closes in on the edge by these shares of its distance. Three of them show how G and g behave there.
_APPROACH = np.geomspace(1e-1, 1e-3, len(_DISTANCES))
_CLOSER = np.array([0, len(_DISTANCES) // 2, -1], np.int32)
# A diffusion that vanishes as the square of the distance never lets the state reach the edge.
_UNREACHABLE = 1.9
# Such an edge is approached to within this share of its distance. Nearer, powers of it overflow in float32.
_NEAREST = {4: 1e-6, 8: 1e-15}
# Standard deviations in the first box, which the pilots then correct.
_DEVIATIONS = 6.0
# The first box holds the data that can arrive at x0 with this margin, up to so many times its own width plus |x0|.
MARGIN, _FARTHEST = 1.3, 30.0
# In a logarithm that pushes hold in, it is at most this far. G may make no sense where paths would go without them.
_HELD = 3.0
# g is scaled by this to see whether G lets `u` cross zero.
_SMALL = 2.0**-8
# G is homogeneous if it then scales to within this many roundings. A power of two causes none by itself.
_ROUNDINGS = 16
# A wall that is this near a natural edge, as a share of its distance, is on it.
_SAME_PLACE = 1e-6
# Jumps are tried at so many marks. A pilot can follow about so many of them, so with more it may not trim the box.
_MARKS, _FOLLOWED = 64, 32

OPEN, TERMINAL, GENERATOR, DIFFUSION, WALL, RATE = range(6)


class Goals(NamedTuple):
    """`places` at which a control may choose to stay, or NaN.

    Attributes:
        agile: Whether it can stop at any of them, and does not merely pass through.
        far: Whether news of one must cross much of the grid in time, which calls for nearly even nodes.
    """

    places: Float[Array, "goals d"]
    agile: Array
    far: Array


class Territory(NamedTuple):
    """Arrays of shape `(d, 2)` hold the low and the high end of each axis, in its variable `w`.

    Attributes:
        limits: The natural edges, the walls across the axes, or infinity.
        causes: Why there is an edge: g or G is not finite beyond it, the diffusion is not positive, or it is a wall.
        box: A first guess at the domain.
        core: The part of it from which a drift that depends on `u` could bring data, or a control's goals. The adjoint
            cannot rule that out, since it describes small changes only.
        starts: The box over which `u(0, ·)` is wanted.
        inviscid: Whether some axis has no diffusion at `x0`, and a drift that depends on `u`.
    """

    warp: Warp
    form: Form
    limits: Float[Array, "d 2"]
    causes: Array
    box: Float[Array, "d 2"]
    core: Float[Array, "d 2"]
    starts: Float[Array, "d 2"]
    inviscid: Array
    goals: Goals | None = None

    def reached(self, nodes: Any) -> Array:
        """Which ends of these nodes are on a wall. One that no path comes near is left out of the grid."""
        return (jnp.stack([w[np.array([0, -1])] for w in nodes]) == self.limits) & (self.causes == WALL)


class _Sight(NamedTuple):
    """At points of one axis: g with its first two derivatives along it, and then one entry for each probe of G.

    `drift` and `diffusion` are those of that axis. The last two are those of every axis, under g's own jet.
    """

    x: Array
    y: Array
    z: Array
    gamma: Array
    value: Array
    drift: Array
    diffusion: Array
    least: Array
    drifts: Array
    diffusions: Array


# The probes: g's jet at the point; x0's jet at the point; the point's jet at x0; the first with its Hessian moved
# each way; and the first scaled down.
_OWN, _CARRIED, _BROUGHT, _UP, _DOWN, _SCALED = range(6)


def _look(functions: Pointwise, t: Array, x0: Array, scale: Array, positions: Float[Array, "d 2 n"]) -> _Sight:
    """x0 itself comes first."""
    d, pattern = len(x0), functions.pattern
    positions = jnp.concatenate([jnp.broadcast_to(x0[:, None, None], (d, 2, 1)), positions], axis=2)
    own = np.eye(d, dtype=bool)[:, None, None]
    x = where(own, positions[..., None], x0).reshape(-1, d)

    jets = jnp.column_stack(jax.vmap(functions.terminal_jet)(x))
    size = jnp.abs(jets[:, :1]) + jnp.abs(jets[:, 1 : d + 1]) @ scale[:, None] + jnp.finfo(x.dtype).eps
    nudge = size * jnp.pad(1 / scale**2, (d + 1, len(pattern.cross)))
    probes = jnp.stack([jets, jnp.broadcast_to(jets[0], jets.shape), jets, jets + nudge, jets - nudge, _SMALL * jets])
    places = where((np.arange(len(probes)) == _BROUGHT)[:, None, None], x0, x)
    columns = [*places.reshape(-1, d).T], [*probes.reshape(-1, jets.shape[1]).T]
    generator = jax.value_and_grad(lambda x, jet: functions.generator(t, *x, *jet), 1)
    value, slopes = jax.vmap(generator)(*columns)
    drift, diffusion = (jnp.stack(slopes[i : i + d], -1).reshape(-1, *positions.shape, d) for i in (1, d + 1))
    jets = jets.reshape(*positions.shape, -1)

    def on_axis(vectors: Array) -> Array:
        return where(own, vectors, 0).sum(axis=-1)

    derivatives = on_axis(jets[..., 1 : d + 1]), on_axis(jets[..., d + 1 : 2 * d + 1])
    found = value.reshape(-1, *positions.shape), on_axis(drift), on_axis(diffusion), diffusion.min(axis=-1)
    return _Sight(positions, jets[..., 0], *derivatives, *found, drift[_OWN], diffusion[_OWN])


def _faults(sight: _Sight, outward: Array) -> Array:
    """Why each point is beyond an edge, if it is. A fault of G counts only if it stays under x0's jet."""
    value, drift, diffusion, least = (a[:2] for a in sight[4:8])
    # The diffusion may be zero at x0 itself, so its nearest neighbours count too.
    vanished = (diffusion == 0) & (diffusion[..., :2] > 0).any(axis=(2, 3), keepdims=True) & (outward * drift <= 0)
    vanished &= np.arange(diffusion.shape[-1])[None, None, None] > 0
    undefined, negative = ~jnp.isfinite(value), (least < 0) | vanished
    fault = where((undefined | negative).all(axis=0), where(undefined[0], GENERATOR, DIFFUSION), OPEN)
    fault = where(jnp.isfinite(sight.y), fault, TERMINAL)
    return where(fault[..., :1] == OPEN, fault, OPEN)[..., 1:]


def scout(functions: Pointwise, x0: Float[Array, " d"], horizon: Array, starts: Bounds) -> Territory:
    found = each(lambda own: _scout(own, x0, horizon, starts), functions, functions.components)
    if functions.components is None:
        return found
    box, core = (jnp.stack([a[..., 0].min(axis=0), a[..., 1].max(axis=0)], axis=1) for a in (found.box, found.core))
    first = pick(found, 0)
    form = first.form._replace(curved=found.form.curved.any())
    return first._replace(form=form, box=box, core=core, inviscid=found.inviscid.any())


def _of_the_best(tree: Any, merit: Array) -> Any:
    """Each entry from the component that has most merit there."""
    best = jnp.argmax(gathered(merit), axis=0)[None]
    return jax.tree.map(lambda a: jnp.take_along_axis(a, best, 0)[0], gathered(tree))


def _scout(functions: Pointwise, x0: Float[Array, " d"], horizon: Array, starts: Bounds) -> Territory:
    dtype, count, domain = x0.dtype, len(_DISTANCES), functions.domain
    cyclic = np.isin(np.arange(len(x0)), domain.cycles if domain else ())
    scale, origin = where(x0 == 0, 1, jnp.abs(x0)), x0[:, None, None]
    outward = jnp.array([-1, 1], dtype)[:, None]
    far = origin + outward * scale[:, None, None] * _DISTANCES.astype(dtype)
    # The variance of a belief or a share can touch zero at one without turning negative, so that is probed too.
    last_below = (far < 1) & (jnp.roll(far, -1, axis=2) >= 1)
    far = where(last_below & (origin > 0) & (origin < 1) & (outward > 0), 1, far)

    def narrow(state: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], _Sight]:
        inside, outside, causes = state
        between = outside + (inside - outside) * np.linspace(1, 0, count + 1, dtype=dtype)[1:]
        closing = inside + (origin - inside) * _APPROACH.astype(dtype)
        positions = where(i == 0, far, where(i <= _ROUNDS, between, closing))
        sight = _look(functions, horizon / 2, x0, scale, positions)
        faults = _faults(sight, outward)
        if domain is not None:  # What G and g do beyond a wall, or round a period, makes no edge.
            faults = where(_beyond_curves(domain, x0, positions) | cyclic[:, None, None], OPEN, faults)
        first = jnp.argmax(faults != OPEN, axis=2, keepdims=True)
        cause = jnp.take_along_axis(faults, first, 2)
        found = (cause != OPEN) & (i <= _ROUNDS)
        ends = jnp.take_along_axis(jnp.concatenate([inside, positions], axis=2), first + np.arange(2), 2)
        new = ends[..., :1], ends[..., 1:], cause
        return tuple(where(found, a, b) for a, b in zip(new, state, strict=True)), sight

    start = jnp.broadcast_to(origin, (len(x0), 2, 1))
    state: tuple[Array, ...] = start, start, jnp.zeros(start.shape, int)
    (inside, outside, causes), sights = jax.lax.scan(narrow, state, jnp.arange(_ROUNDS + 2))
    wide, close = (jax.tree.map(lambda a, i=i: a[i], sights) for i in (0, -1))
    # A diffusion that vanishes at zero has its edge exactly there.
    edges, causes = where((causes == DIFFUSION) & (outside == 0), 0, inside)[..., 0], causes[..., 0]

    warp = _warp(close, x0, edges, causes != OPEN, bool(functions.acts))
    if functions.components:
        warp = _of_the_best(warp, abs(warp.side))
        edges, causes = _of_the_best((edges, causes), where(causes == OPEN, -jnp.inf, -abs(edges - x0[:, None])))
    column = jax.tree.map(lambda a: a[:, None], warp)
    nearest = -column.side * -np.log(_NEAREST[dtype.itemsize]).item()
    limits = where(column.side == -outward.T, nearest, column.inner(edges))
    limits = where(causes != OPEN, limits, jnp.inf * outward.T)
    if domain is not None:
        walls = column.inner(domain.box(len(x0)).at[np.array(domain.cycles, int)].set(domain.seams))
        gaps = outward.T * (limits - column.inner(x0[:, None]))
        nearer = jnp.isfinite(walls) & (outward.T * (walls - limits) <= _SAME_PLACE * gaps)
        limits, causes = where(nearer, walls, limits), where(nearer, WALL, causes)
    wanted = jnp.clip(jnp.nan_to_num(column.inner(jnp.stack(starts, axis=1))), limits[:, :1], limits[:, 1:])

    line = jax.tree.map(lambda a: a[:, None, None], warp)
    distance = outward * (line.inner(wide.x) - line.inner(origin))
    within = distance < outward * (limits[..., None] - line.inner(origin))
    unit = where(warp.side == 0, scale, 1)[:, None]
    reach, carried = _reach(wide, line, distance, within, horizon, unit)
    if functions.acts:
        reach = _pushed_reach(functions, reach, unit, column.side != 0)
        carried = jnp.minimum(carried, reach)
    carried = where(np.array(functions.nonlinear)[:, None], carried, 0)
    if functions.jumps:
        spread, jumps = _jump_reach(functions, horizon, x0, warp, limits)
        reach, carried = reach + spread, jnp.maximum(carried, jnp.minimum(jumps / _FOLLOWED, 1) * (reach + spread))
    if domain is not None:
        chords = where(_beyond_curves(domain, x0, far) & within[..., 1:], distance[..., 1:], jnp.inf).min(axis=2)
        # A wall's data may steer the drift towards itself, though g shows no sign of that.
        ends = jnp.minimum(chords, where(causes == WALL, outward.T * (limits - column.inner(x0[:, None])), jnp.inf))
        near = np.array(functions.steered)[:, None] & (ends < _FARTHEST * (reach + unit))
        reach = jnp.minimum(jnp.maximum(reach, where(near, ends, 0)), chords.sum(axis=1, keepdims=True))
        reach, carried = (where(cyclic[:, None], jnp.inf, r) for r in (reach, jnp.minimum(carried, reach)))
    box, core = (jnp.clip(wanted + outward.T * r, limits[:, :1], limits[:, 1:]) for r in (reach, carried))
    form = _form(functions, wide, line, within & (distance <= reach[..., None]))
    inviscid = ((wide.diffusion[_OWN : _DOWN + 1, :, 0, 0] == 0).all(axis=0) & np.array(functions.nonlinear)).any()
    return Territory(warp, form, limits, causes, box, core, wanted, inviscid)


def _beyond_curves(domain: Domain, x0: Array, positions: Float[Array, "d 2 n"]) -> Array:
    x = where(np.eye(len(x0), dtype=bool)[:, None, None], positions[..., None], x0).reshape(-1, len(x0))
    return ~(jax.vmap(domain.levels)(x)[:, len(domain.faces) :] >= 0).all(axis=1).reshape(positions.shape)


def _warp(close: _Sight, x0: Array, edges: Array, exists: Array, pushed: bool) -> Warp:
    """Logarithms towards an edge that the state cannot reach, or at which g is infinite."""
    diffusion, y = close.diffusion[_OWN][..., 1:][..., _CLOSER], close.y[..., 1:][..., _CLOSER]
    vanishes = diffusion[..., 2] < (_APPROACH[-1] / _APPROACH[_CLOSER[1]]).item() ** _UNREACHABLE * diffusion[..., 1]
    if pushed:  # A stock that only acts move, or that only wears out, goes as far as the prices that it follows.
        drift = abs(close.drift[_OWN][..., 1:][..., _CLOSER])
        still = (diffusion == 0).all(axis=-1) & (drift[..., 2] <= drift[..., 1] / 5)
        vanishes |= still & (abs(edges) < abs(x0[:, None]) / 2)
    diverges = jnp.abs(y[..., 2] - y[..., 1]) > 0.9 * jnp.abs(y[..., 1] - y[..., 0]) + 1e-4 * jnp.abs(y[..., 1])
    diverges &= jnp.abs(y[..., 2]) < jnp.finfo(y.dtype).max ** 0.75  # An exponential that overflows does not.
    distances = jnp.abs(edges - x0[:, None])
    distances = where(exists & (vanishes | diverges) & (distances > 0), distances, jnp.inf)
    low = distances[:, 0] <= distances[:, 1]
    side = where(jnp.isfinite(distances).any(axis=1), where(low, 1, -1), 0).astype(x0.dtype)
    edge = where(low, edges[:, 0], edges[:, 1])
    edge = where(jnp.abs(edge) < _APPROACH[-1].item() * jnp.abs(x0) / 10, 0, edge)
    return Warp(side, edge, where(side == 0, 1, x0 - edge))


def _reach(wide: _Sight, warp: Warp, distance: Array, within: Array, horizon: Array, scale: Array) -> list[Array]:
    """How far to go from x0 on each side: as far as its own coefficients carry the state, or far data come to it.

    And how far the drift alone brings them.
    """
    outward = jnp.array([-1, 1], distance.dtype)[:, None]
    rate = warp.rate(warp.inner(wide.x))
    rate = where((np.arange(len(wide.drift)) == _BROUGHT)[:, None, None, None], rate[..., :1], rate)
    diffusion = jnp.maximum(finite(wide.diffusion * rate**2), 0)
    drift = outward * (finite(wide.drift * rate) - warp.side * diffusion)
    spread = _DEVIATIONS * jnp.sqrt(2 * diffusion * horizon)
    # The drift at x0 acts only until it turns round.
    turn = where(within & (drift[_OWN] <= 0), distance, jnp.inf).min(axis=2)
    moved = jnp.minimum(jnp.maximum(drift[_OWN, ..., 0], 0) * horizon, turn)
    near = spread[[_OWN, _UP, _DOWN], ..., 0]
    # Where G divides by the curvature, moving that says nothing of the solution.
    near = where(near[0] > 0, near[0], near.max(axis=0)) + moved + moved.max(axis=1, keepdims=True) / 4

    def arriving(lengths: Array) -> Array:
        arrives = within & (jnp.minimum(lengths[_OWN], lengths[_BROUGHT]) >= distance)
        return jnp.minimum(MARGIN * where(arrives, distance, 0).max(axis=2), _FARTHEST * (near + scale))

    carried = jnp.maximum(drift, 0) * horizon
    reach = jnp.maximum(near, arriving(carried + spread))
    # An axis that is at rest at x0 may move once the others have. Its own drift may soon hold it back.
    others = (within & (distance <= reach[..., None] / 3))[..., None] & ~np.eye(len(near), dtype=bool)[:, None, None]
    pull = jnp.maximum(finite((drift[_OWN, ..., 0] - drift[_OWN, ..., _NEAR]) / distance[..., _NEAR]).max(axis=1), 0)
    span, unit = (horizon / (1 + pull * horizon))[None, None, None], rate[_OWN, :, 0, 0][None, None, None]
    stirred = abs(wide.drifts - wide.drifts[:1, :1, :1]) * span / 2 + jnp.sqrt(2 * abs(wide.diffusions) * span)
    reach = jnp.maximum(reach, where(others, finite(stirred * unit), 0).max(axis=(0, 1, 2))[:, None])
    reach = where(reach.max(axis=1, keepdims=True) > 0, jnp.maximum(reach, reach[:, ::-1] / 8), scale / 8)
    return [reach, arriving(carried)]


def _pushed_reach(functions: Pointwise, reach: Array, unit: Array, logged: Array) -> Array:
    """A stock that does not diffuse goes about as far as what it follows."""
    followed = jnp.maximum(jnp.minimum((reach / unit).max(), _DEVIATIONS) * unit, reach)
    own = where(np.array(functions.diffused)[:, None], where(logged, jnp.minimum(reach, _HELD), reach), followed)
    return where(np.array(functions.pushed)[:, None], own, reach)


def _jump_reach(functions: Pointwise, horizon: Array, x0: Array, warp: Warp, limits: Array) -> tuple[Array, Array]:
    """How much further jumps like those at `x0` take the state on each side, and how many there are."""
    mean, square, count, start = 0 * horizon, 0 * horizon, 0 * horizon, warp.inner(x0)
    for source in (own.source for own in functions.jumps):
        marks, weights = rule(source.marks, _MARKS, 1, x0.dtype)
        expected = horizon * source.rate(horizon / 2, x0)
        w = jax.vmap(lambda e, source=source: warp.inner(source.landing(horizon / 2, x0, e)))(marks)
        moves = finite(jnp.clip(where(jnp.isnan(w), -warp.side * jnp.inf, w), *limits.T) - start)
        sides = jnp.maximum(jnp.stack([-moves, moves], axis=2), 0)
        mean, square = (a + expected * jnp.tensordot(weights, sides**k, 1) for k, a in ((1, mean), (2, square)))
        count += expected
    return jnp.maximum(mean - mean[:, ::-1], 0) + _DEVIATIONS * jnp.sqrt(square), count


def _form(functions: Pointwise, wide: _Sight, warp: Warp, boxed: Array) -> Form:
    """`log |u|` suits a g that is nearer exponential than linear along some axis, if it has one sign and G keeps it."""
    diffusion = wide.diffusion[..., 0]
    # A diffusion that only switches takes the same value twice, unless the probe sits on the switch.
    own, up, down = diffusion[_OWN], diffusion[_UP], diffusion[_DOWN]
    curved = ((own != up) & (own != down) & ~(jnp.abs(up + down - 2 * own) <= 1e-4 * jnp.abs(own))).any()
    if not functions.scaling or functions.stated:
        return Form(None, jnp.zeros_like(curved), curved)
    sign, rate = jnp.sign(wide.y[0, 0, 0]), warp.rate(warp.inner(wide.x))
    bend = wide.gamma + warp.side * rate * wide.z
    exponential = jnp.abs(bend - wide.z * (wide.z / wide.y)) < jnp.abs(bend) / 2
    once, scaled = sign * wide.value[_OWN], sign * wide.value[_SCALED] / _SMALL
    kept = (sign * wide.y > 0) & ~(scaled < once - 1e-3 * jnp.abs(once))
    suits = (exponential | ~boxed).all(axis=(1, 2)).any() & (kept | ~boxed).all()
    homogeneous = (~(jnp.abs(scaled - once) > _ROUNDINGS * jnp.finfo(once.dtype).eps * jnp.abs(once)) | ~boxed).all()
    return Form(where(suits, sign, 0), suits & homogeneous, curved)
