"""What the probes say before a solve: the frame and the scheme to use, and whether the input is bad."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Argument, Bounds, Equation, Region, fill, moving
from jaxpde._scheme.analysis import Witness
from jaxpde._scheme.edges import parabolic
from jaxpde._scheme.guesses import terminal_jet
from jaxpde._scheme.layers import THICKEST, bequest_hint
from jaxpde._scheme.parameters import AnyScheme
from jaxpde._scheme.probes import Probes, Survey, survey
from jaxpde._scheme.recommend import recommend
from jaxpde._scheme.stand_in import StandIn
from jaxpde._scheme.wandering import Cloud
from jaxpde._support import Stream, brief, only_if, pick
from jaxpde._support.results import RESULTS, BadInputError, first_failure, known_failure, known_to_be, message_of
from jaxpde._tracing import finite, frozen

# Points of a region's box whose images bound it in the inner coordinates.
_BOX_POINTS = 256
# Beyond this rate times the horizon, mean reversion and not diffusion sets how far the state goes.
STRONG_REVERSION = 4.0
# g may be flat wherever the paths end, so it is also looked at on so many points, spread out by each of these factors.
_SCOUTS, _SPREADS = 256, (2.0, 4.0, 8.0)
# If g is zero at most probes, they may have missed its magnitude. That is then at least this share of what is seen.
_DISTANT = 0.1
# A source acts only while paths stay. That is less than the horizon where they would drift more standard deviations
# than this in it.
_HASTY = 30.0


class Preview(NamedTuple):
    """`size` is the magnitude that g and G give to `u`. `fault` is the probe to blame if `result` is a failure.

    `reversion` is the rate of mean reversion times the horizon. `suspect` is the likeliest cause of a blow-up.
    `starts` is the box that was `asked` for, with any fan.
    """

    scheme: AnyScheme
    probes: Probes
    cloud: Cloud
    starts: Bounds
    asked: Bounds
    size: Float[Array, ""]
    result: RESULTS
    fault: Witness
    reversion: Float[Array, ""]
    suspect: RESULTS


def box_of_starts(equation: Equation, starts: Region, stream: Stream) -> Bounds:
    """A box in the inner coordinates that holds `x0` and the region."""
    if (wanted := starts.box("x", (equation.d,), equation.dtype)) is None:
        return equation.x0, equation.x0
    points = jnp.concatenate([jnp.stack(wanted), fill(stream.child(-1), wanted, _BOX_POINTS)])
    points = jnp.concatenate([jax.vmap(equation.chart.inner)(points), equation.x0[None]])
    return points.min(axis=0), points.max(axis=0)


def look_ahead(
    equation: Equation,
    scheme: AnyScheme | None,
    steps: int,
    starts: Region,
    region: Region,
    key: Any,
    sampled: bool,
    fan: bool = False,
) -> tuple[Preview, Equation]:
    """The preview, and the equation in the scheme's frame.

    Nothing in a preview is differentiated: a derivative is that of the solve under fixed choices. `fan` lets the paths
    start from a wider box, if they need to.
    """
    live = equation
    equation, scheme, starts, region = frozen((equation, scheme, starts, region))
    stream = Stream.from_key(key)
    box = asked = box_of_starts(equation, starts, stream)
    fan = fan and bool(equation.generator.depends_on([Argument.Z]))
    found = survey(equation, box, region, stream, fan)
    if fan:
        middle, half = found.cloud.mean[0], jnp.sqrt(3 * found.cloud.variance[0])
        box = jnp.minimum(box[0], middle - half), jnp.maximum(box[1], middle + half)
    live = moving(live, frame_velocity(equation, found) if scheme is None else getattr(scheme, "drift", None))
    equation = frozen(live)
    found = found.seen_from(equation)
    box, asked = jax.tree.map(lambda corner: equation.in_motion(0, corner), (box, asked))
    base, finite = found.base, found.generator_finite
    usable = jax.tree.map(lambda a: jnp.where(finite.reshape(-1, *[1] * (a.ndim - 1)), a, 0), base)
    sound, worst, inside = parabolic(equation, usable)
    if equation.edges is not None:
        found = found._replace(probes=found.probes.keep(inside.repeat(len(found.probes.t) // len(inside))))
    if scheme is None:
        scheme = recommend(equation, found, equation.horizon / steps, sampled=sampled)
    valid = jax.vmap(lambda t, x: scheme.at(t, x).valid)(base.t, base.x)
    # G may fail at a few probes, where g has no curvature, say, and still be finite on the solution.
    checks = [
        (~found.terminal_finite.all(), RESULTS.terminal_not_finite, jnp.argmin(found.terminal_finite)),
        (finite.mean() < 0.5, RESULTS.generator_not_finite, jnp.argmin(finite)),
        (~sound, RESULTS.not_parabolic, worst),
        (~valid.all(), RESULTS.invalid_scheme, jnp.argmin(valid)),
    ]
    blamed = jnp.select([check[0] for check in checks], [check[2] for check in checks])
    haste = jnp.abs(usable.slope.z * equation.horizon / found.cloud.scale).max(axis=1)
    source = jnp.where(finite, found.generator, 0) / jnp.maximum(haste / _HASTY, 1)
    pull = _reversion(equation, found)
    # Central differences of the drift are stable if a step's drift is less than its standard deviation.
    outrun = (usable.slope.z**2 * equation.horizon / steps > 2 * usable.slope.gamma[:, : equation.d]).any()
    seen = jnp.abs(usable.jet.y).max()
    payoff = only_if(
        (usable.jet.y == 0).mean() > 1 / 2,
        lambda: jnp.maximum(seen, _DISTANT * payoff_further_out(equation, found.cloud, stream.child(-9))),
        seen,
    )
    size = payoff + equation.horizon * jnp.abs(source).max()
    if equation.layer is not None:
        size = jnp.where(equation.layer.present, jnp.minimum(size, _size_past_layer(equation)), size)
    preview = Preview(
        scheme=scheme,
        probes=found.probes,
        cloud=found.cloud,
        starts=box,
        asked=asked,
        size=size + _other_data(equation, base),
        result=first_failure(*(check[:2] for check in checks)),
        fault=Witness.of(equation, *pick(base, blamed)[:3]),
        reversion=pull,
        suspect=first_failure(
            (~finite.all(), RESULTS.generator_not_finite),
            (outrun | (pull > STRONG_REVERSION), RESULTS.drift_too_strong),
            (True, RESULTS.diverged),
        ),
    )
    return preview, live


def payoff_further_out(equation: Equation, cloud: Cloud, stream: Stream) -> Float[Array, ""]:
    """The typical change in g, at the least spread that shows one. Each point's coordinates also move together."""
    noise = stream.normal(equation.dtype, _SCOUTS, equation.d + 1)
    moves = jnp.array(_SPREADS, equation.dtype)[:, None, None] * (noise[:, 1:] + noise[:, :1] / equation.d**0.5)
    x = cloud.mean[-1] + cloud.scale * jnp.pad(moves.reshape(-1, equation.d), ((1, 0), (0, 0)))
    values = jax.vmap(equation.terminal)(equation.confine(equation.horizon, x))
    changes = finite(jnp.abs(values[1:] - values[0])).reshape(len(_SPREADS), _SCOUTS)
    nearest = changes[jnp.argmax(changes.max(axis=1) > 0)]
    return nearest.sum() / jnp.maximum(jnp.count_nonzero(nearest), 1)


def _size_past_layer(equation: Equation) -> Float[Array, ""]:
    """The probes' own is that of g, which may be a billion times the solution's. This counts g as a milder layer's."""
    assert equation.layer is not None
    layer, jet, zero = equation.layer, terminal_jet(equation, equation.x0), 0 * equation.horizon
    early, late = (
        StandIn(*layer.ageing(layer.from_user(t)[0])).of(jet) for t in (zero, (1 - THICKEST) * layer.horizon)
    )
    return jnp.maximum(abs(early.y), abs(late.y)) + equation.horizon * finite(abs(equation(zero, equation.x0, early)))


def _other_data(equation: Equation, probes: Probes) -> Any:
    """The magnitude that walls and updates give to `u`."""
    sizes = [jax.vmap(update)(probes.x) for update in equation.updates_of_g()]
    if equation.domain is not None and equation.domain.data:
        sizes.append(jax.vmap(equation.domain.values)(probes.t, probes.x))
    return sum(jnp.abs(finite(size)).max() for size in sizes)


def frame_velocity(equation: Equation, found: Survey) -> Float[Array, " d"] | None:
    """None if G does not read `z`, or the equation cannot move."""
    if equation.pinned or not equation.generator.depends_on([Argument.Z]):
        return None
    steady = equation.layer is None or ~equation.layer.present  # A layer's target must stay where it is.
    return steady * found.cloud.carried / equation.horizon


def _reversion(equation: Equation, found: Survey) -> Float[Array, ""]:
    """The fastest rate at which the drift pulls a coordinate back, times the horizon."""
    _, x, _, slope = found.base
    # Pairs of probes at one time, so that a drift that only changes with time does not count.
    gaps, pulls = x[1::2] - x[::2], finite(slope.z[1::2] - slope.z[::2])
    return jnp.maximum(finite(-jnp.sum(gaps * pulls, axis=0) / jnp.sum(gaps**2, axis=0)).max(), 0) * equation.horizon


def raise_bad_input(preview: Preview, equation: Equation | None = None) -> None:
    if known_failure(preview.result):
        only_x = known_to_be(preview.result, RESULTS.terminal_not_finite)
        where = f"x={brief(preview.fault.x)}" if only_x else preview.fault.describe()
        undefined = equation is not None and known_to_be(preview.result, RESULTS.generator_not_finite)
        hint = bequest_hint(frozen(equation)) if undefined else ""
        raise BadInputError(f"{message_of(preview.result)}{hint} Seen at {where}.", preview.result)


def checked(preview: Preview, result: Any) -> Any:
    """`result`, unless the preview found bad input: that raises, under `jit` too."""
    raise_bad_input(preview)
    if known_to_be(preview.result, RESULTS.successful):
        return result
    return preview.result.error_if(result, preview.result != RESULTS.successful)
