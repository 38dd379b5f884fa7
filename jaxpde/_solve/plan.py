"""What happens before a solve: probing the generator, choosing a scheme, and refusing bad input."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Bounds, Equation, LogCoordinates, Problem, Region, fill
from jaxpde._scheme import Cloud, Probes, Witness, ellipticity, find_logarithms, recommend, survey
from jaxpde._scheme.drift import frame_velocity, reversion
from jaxpde._scheme.parameters import AnyScheme, Scheme, read_scheme
from jaxpde._support import RESULTS, Stream, concrete, first_failure
from jaxpde._tracing import compiled, frozen

# Points of a region's box whose images bound it in the inner coordinates.
_BOX_POINTS = 256
# Beyond this rate times the horizon, mean reversion and not diffusion sets how far the state goes.
STRONG_REVERSION = 4.0


class Plan(NamedTuple):
    """`size` is the magnitude that g and G give to `u`. `fault` is the probe to blame if `result` is a failure.

    `reversion` is the rate of mean reversion times the horizon. `suspect` is the likeliest cause of a blow-up.
    """

    scheme: AnyScheme
    probes: Probes
    cloud: Cloud
    starts: Bounds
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


def make_plan(
    equation: Equation,
    scheme: AnyScheme | None,
    steps: int,
    starts: Region,
    region: Region,
    key: Array,
    sampled: bool,
) -> tuple[Plan, Equation]:
    """The plan, and the equation in the scheme's frame.

    Nothing in a plan is differentiated: a derivative is that of the solve under fixed choices.
    """
    live = equation
    equation, scheme, starts, region = frozen((equation, scheme, starts, region))
    stream = Stream.from_key(key)
    box = box_of_starts(equation, starts, stream)
    found = survey(equation, box, region, stream)
    live = live.moving(frame_velocity(equation, found) if scheme is None else getattr(scheme, "drift", None))
    equation = frozen(live)
    found, box = found.seen_from(equation), (equation.in_motion(0, box[0]), equation.in_motion(0, box[1]))
    if scheme is None:
        scheme = recommend(equation, found, equation.horizon / steps, sampled=sampled)
    base, finite = found.base, found.generator_finite
    usable = jax.tree.map(lambda a: jnp.where(finite.reshape(-1, *[1] * (a.ndim - 1)), a, 0), base)
    lowest = ellipticity(equation, usable)
    valid = jax.vmap(lambda t, x: scheme.at(t, x).valid)(base.t, base.x)
    # G may fail at a few probes, where g has no curvature, say, and still be finite on the solution.
    checks = [
        (~found.terminal_finite.all(), RESULTS.terminal_not_finite, jnp.argmin(found.terminal_finite)),
        (finite.mean() < 0.5, RESULTS.generator_not_finite, jnp.argmin(finite)),
        (lowest.min() < -jnp.sqrt(jnp.finfo(equation.dtype).eps), RESULTS.not_parabolic, jnp.argmin(lowest)),
        (~valid.all(), RESULTS.invalid_scheme, jnp.argmin(valid)),
    ]
    blamed = jnp.select([check[0] for check in checks], [check[2] for check in checks])
    source = jnp.where(finite, found.generator, 0)
    pull = reversion(equation, found)
    # Central differences of the drift are stable if a step's drift is less than its standard deviation.
    outrun = (usable.slope.z**2 * equation.horizon / steps > 2 * usable.slope.gamma[:, : equation.d]).any()
    plan = Plan(
        scheme=scheme,
        probes=found.probes,
        cloud=found.cloud,
        starts=box,
        size=jnp.abs(usable.jet.y).max() + equation.horizon * jnp.abs(source).max(),
        result=first_failure(*(check[:2] for check in checks)),
        fault=Witness.of(equation, *base.pick(blamed)[:3]),
        reversion=pull,
        suspect=first_failure(
            (~finite.all(), RESULTS.generator_not_finite),
            (outrun | (pull > STRONG_REVERSION), RESULTS.drift_too_strong),
            (True, RESULTS.diverged),
        ),
    )
    return plan, live


@compiled(optimise=False)
def plan_solve(
    problem: Problem,
    scheme: AnyScheme | None,
    steps: int,
    starts: Region,
    region: Region,
    key: Array,
    sampled: bool,
) -> tuple[Plan, Equation, Stream]:
    """The probes have a fixed key, so that the scheme does not vary with the user's."""
    plan, equation = make_plan(Equation(problem), scheme, steps, starts, region, jax.random.key(0), sampled)
    return plan, equation, Stream.from_key(key)


def surroundings(equation: Equation, cloud: Cloud, deviations: float) -> Region:
    """A box, in the user's coordinates, that holds this many standard deviations of the state."""
    equation = frozen(equation)
    reach = cloud.reach(equation.x0, deviations)
    ends = [equation.at_rest(k * equation.horizon, equation.x0 + side * reach) for k in (0, 1) for side in (-1, 1)]
    corners = jax.vmap(equation.chart.outer)(jnp.stack(ends))
    return Region(x=(corners.min(axis=0), corners.max(axis=0)))


def settle(
    problem: Problem, scheme: AnyScheme | None, region: Region, *, logs: bool = True, log_value: bool = True
) -> tuple[Problem, AnyScheme | None]:
    """The problem and the scheme with their functions read, and the first in the coordinates to solve it in.

    They are the scheme's, or else the problem's. Logarithms are looked for only with `logs` and no scheme.
    """
    if isinstance(scheme, Scheme) and scheme.coordinates is not None:
        problem = problem._in(scheme.coordinates)
    problem = problem._read()
    if logs and scheme is None and problem.coordinates is None and (found := _logarithms(problem, log_value)):
        state, value = concrete(found.state), 0 if found.value is None else concrete(found.value)
        if state is None or value is None:  # Under `jit` the choice is traced.
            problem = problem._in(found)
        elif state.any() or value:
            problem = problem._in(LogCoordinates(state, value=value))
    if problem.coordinates is not None:
        for corner in region.box("x", problem.x0.shape, problem.x0.dtype) or ():
            problem.coordinates.check("region", corner)
    return problem, read_scheme(scheme, problem.x0)


@compiled(optimise=False)
def _logarithms(problem: Problem, of_value: bool) -> LogCoordinates | None:
    return find_logarithms(frozen(Equation(problem)), of_value)


def check_arguments(problem: Any, scheme: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a Problem(generator, terminal, x0=..., horizon=...), not a {type(problem).__name__}."
        )
    if scheme is not None and not isinstance(scheme, AnyScheme):
        raise TypeError(f"`scheme` must be a Scheme(p, sigma0), a GaussianScheme or None, but is {scheme!r}.")
