"""What happens before a solve: probing the generator, choosing a scheme, and refusing bad input."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._analysis.analysis import Witness, ellipticity
from jaxpde._analysis.probes import Cloud, Probes, survey
from jaxpde._analysis.recommend import recommend
from jaxpde._analysis.region import Bounds, Region
from jaxpde._core.compiling import compiled
from jaxpde._core.equation import Equation
from jaxpde._core.problem import Problem
from jaxpde._core.results import RESULTS, first_failure
from jaxpde._core.scheme import AnyScheme
from jaxpde._core.stream import Stream
from jaxpde._core.traced import frozen


class Plan(NamedTuple):
    """`size` is the magnitude that g and G give to `u`. `fault` is the probe to blame if `result` is a failure."""

    scheme: AnyScheme
    probes: Probes
    cloud: Cloud
    starts: Bounds
    size: Float[Array, ""]
    result: RESULTS
    fault: Witness


def make_plan(
    equation: Equation,
    scheme: AnyScheme | None,
    steps: int,
    starts: Region,
    region: Region,
    key: Array,
    sampled: bool,
) -> Plan:
    """Nothing in a plan is differentiated: a derivative is that of the solve under fixed choices."""
    equation, scheme, starts, region = frozen((equation, scheme, starts, region))
    low, high = starts.box("x", (equation.d,), equation.dtype) or (equation.x0, equation.x0)
    box = jnp.minimum(low, equation.x0), jnp.maximum(high, equation.x0)
    found = survey(equation, box, region, Stream.from_key(key))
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
    return Plan(
        scheme=scheme,
        probes=found.probes,
        cloud=found.cloud,
        starts=box,
        size=jnp.abs(usable.jet.y).max() + equation.horizon * jnp.abs(source).max(),
        result=first_failure(*(check[:2] for check in checks)),
        fault=Witness.of(base.pick(blamed), equation.pattern),
    )


@compiled(optimise=False)
def plan_solve(
    problem: Problem, scheme: AnyScheme | None, steps: int, starts: Region, key: Array, sampled: bool, _: bytes
) -> tuple[Plan, Equation, Stream]:
    """The probes have a fixed key, so that the scheme does not vary with the user's.

    The equation is traced here, under `jit`, so that a second solve gets the same trace and compiles nothing.
    A new fingerprint, the last argument, gives a new trace, which every later stage sees in its task.
    """
    equation = Equation(problem)
    plan = make_plan(equation, scheme, steps, starts, Region(), jax.random.key(0), sampled)
    return plan, equation, Stream.from_key(key)


def check_arguments(problem: Any, scheme: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"`problem` must be a Problem(generator, terminal, x0=..., horizon=...), not a {type(problem).__name__}."
        )
    if scheme is not None and not isinstance(scheme, AnyScheme):
        raise TypeError(f"`scheme` must be a Scheme(p, sigma0), a GaussianScheme or None, but is {scheme!r}.")
