"""The entry point, and the search over `p` and the scale of σ0."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._problem import Equation, Problem, Region, as_region, times
from jaxpde._scheme import FEWEST_MOVES, Analysis, Probes, Scheme, assess, probes_at, survey
from jaxpde._scheme.margin import Whitened, cross_losses, rescaled, rescaled_margin
from jaxpde._scheme.preview import Preview, checked, look_ahead
from jaxpde._solve.request import check_plain, default_method, read_functions
from jaxpde._solve.tuning.defect import squared_error, waves_of
from jaxpde._solve.tuning.descent import descend
from jaxpde._solve.tuning.shape import Frame, roughness, straighten
from jaxpde._support import MonotonicityWarning, Stream, brief, checks, concrete, pick, unstacked
from jaxpde._tracing import compiled, frozen, usual_rules

# One search for each of these margins. Fresh probes then show how much had to be kept in hand.
_SLACKS = (0.01, 0.1, 0.3)
# A shortfall in the margin costs this many times the same change in the logarithm of the error.
_PENALTY = 20.0
# Above any logarithm of an error, so that every monotone scheme ranks ahead of every other.
_NOT_MONOTONE = 100.0
# σ0 follows the state if that lowers `log Λ + θ` by this much.
_WORTHWHILE = 0.1
# Probes over which the defect is averaged.
_AVERAGED = 128


class _Preparation(NamedTuple):
    """`probes` are two independent sets: one to tune on, and one to check with. `follows` is None if σ0 need not."""

    equation: Equation
    preview: Preview
    probes: tuple[Probes, Probes]
    following: Frame
    follows: Array | None
    stream: Stream


@usual_rules()
def tune(
    problem: Problem,
    *,
    steps: int,
    key: Array,
    state_dependent: bool | None = None,
    region: Region | None = None,
    with_analysis: bool = False,
) -> Any:
    """The monotone `Scheme` with the least estimated error; or, with a warning, the one with the best margin.

    Args:
        problem: The equation.
        steps: The number of time steps that the scheme is for.
        key: A JAX random key, for the probes.
        state_dependent: Whether σ0 may be a function of `(t, x)`, which `Tree` cannot use. By default it is one where
            that helps; or under `jit`, wherever the generator's trace lets the diffusion vary.
        region: Where to probe, as in `analyse`.
        with_analysis: Whether to return the pair of the scheme and its `Analysis`. Under `jit` there is no warning,
            and this is the way to read `monotone`, `margin` and `witness`.

    Example:
        ```python
        print(jp.tune(problem, steps=32, key=key).p)
        ```
    """
    check_plain(problem, None, "tune")
    steps, key, region = checks.whole_number("steps", steps), checks.prng_key(key), as_region(region)
    problem, _ = read_functions(problem, None, region)
    sampled = default_method(problem, None).random
    prepared = _prepare(problem, steps, region, key, sampled)
    prepared = checked(prepared.preview, prepared)
    if state_dependent is None:
        known = False if prepared.follows is None else checks.concrete(prepared.follows)
        state_dependent = True if known is None else bool(known)
    analysis = _search(prepared, steps, bool(state_dependent), sampled or bool(state_dependent))
    if concrete(~analysis.monotone):
        warnings.warn(
            f"No monotone scheme was found. This one has the best margin, {brief(analysis.margin, 3)}, at "
            f"{analysis.witness.describe()}. It may be less accurate than the default. More `steps` help if the "
            "drift is the cause.",
            MonotonicityWarning,
            stacklevel=3,
        )
    return (analysis.scheme, analysis) if with_analysis else analysis.scheme


@compiled(optimise=False)
def _prepare(problem: Problem, steps: int, region: Region, key: Array, sampled: bool) -> _Preparation:
    at_rest, stream = frozen(Equation(problem)), Stream.from_key(key)
    preview, equation = look_ahead(at_rest, None, steps, Region(), region, key, sampled)
    assert isinstance(preview.scheme, Scheme) and isinstance(preview.scheme.sigma0, jax.Array)

    def probe(i: Array) -> Probes:
        """The usual probes; and some whose `y` has moved as `u` will, lest σ0 follow g too closely."""
        found = survey(at_rest, (at_rest.x0, at_rest.x0), frozen(region), stream.child(i)).seen_from(equation)
        t, x, jet, _ = found.base
        reach = jnp.ptp(jet.y) / 2 if region.y is None else 0
        jet = jet._replace(y=jet.y + jnp.clip((equation.horizon - t) * found.generator, -reach, reach))
        return jax.tree.map(lambda *a: jnp.concatenate(a), found.probes, probes_at(equation, t, x, jet)).finite()

    first, second = unstacked(jax.lax.map(probe, jnp.arange(2)))
    following, follows = Frame.following(equation, first, preview.cloud.scale / jnp.sqrt(equation.horizon)), None
    if equation.diffusion_varies("t", "x"):
        views = (frame.view(equation, first, 0 * equation.x0)[1] for frame in (following, Frame(preview.scheme.sigma0)))
        varying, constant = (roughness(g.alpha, g.cross) for g in views)
        follows = varying < constant - _WORTHWHILE
    return _Preparation(equation, preview, (first, second), following, follows, stream.child(2))


@compiled()
def _search(prepared: _Preparation, steps: int, state_dependent: bool, sampled: bool) -> Analysis:
    equation, start = prepared.equation, prepared.preview.scheme
    assert isinstance(start, Scheme) and isinstance(start.sigma0, jax.Array) and isinstance(start.p, jax.Array)
    d, h, count = equation.d, equation.horizon / steps, len(prepared.probes[0].t)
    probes = jax.tree.map(lambda *a: jnp.concatenate(a), *prepared.probes)
    # ε needs a tiny `p`, which only the tree can use.
    epsilon = 0 * start.epsilon if sampled else start.epsilon
    frame = prepared.following if state_dependent else Frame(start.sigma0)
    frame = straighten(frame, frame.view(equation, prepared.probes[0], epsilon)[1])
    sigma0, everywhere = frame.view(equation, probes, epsilon)
    eigen_loss = jax.vmap(cross_losses)(everywhere)[:, -1]
    own = pick((everywhere, eigen_loss), slice(count))

    waves = waves_of(equation, prepared.preview.cloud, prepared.stream)
    some = np.random.default_rng(0).permutation(count)[:_AVERAGED]
    averaged: Whitened = pick(everywhere, some)
    k = jax.vmap(lambda v: jax.vmap(lambda sigma0: times(sigma0.T, v))(sigma0[some]))(waves.vectors)
    least_p = jnp.minimum(FEWEST_MOVES / d, start.p) if not sampled else FEWEST_MOVES / d

    def unpack(logs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """`p`, and the factor on each axis's variance. `p` falls as σ0 does, which keeps the length of a move."""
        p, common, each = logs
        return jnp.clip(first_p * jnp.exp(p + common), least_p / 2, 1 / 3), first_variance * jnp.exp(common + each / 4)

    def judge(logs: Any, view: tuple[Whitened, Array], slack: Array) -> tuple[Array, Array]:
        p, variance = unpack(logs)
        g = rescaled(averaged, variance)
        error = (
            jnp.log(squared_error(p, g, k * jnp.sqrt(variance), waves.weights, equation.horizon, steps, sampled)) / 2
        )
        shortfall = jnp.maximum(slack - rescaled_margin(*view, variance, p, h), 0)
        error = jnp.clip(jnp.nan_to_num(error), -_NOT_MONOTONE, _NOT_MONOTONE)
        return error + _PENALTY * shortfall, jnp.where(shortfall > 0, _NOT_MONOTONE + shortfall, error)

    first_p, first_variance = start.p, jnp.ones(d, equation.dtype)
    if state_dependent:
        high = jnp.maximum(own[0].alpha.max(axis=0), 0.5)
        first_variance = 2 * jnp.maximum(own[0].alpha.min(axis=0), high / 10)
        first_p = jnp.minimum(0.9 / (1 + jnp.sum(2 * high / first_variance - 1)), 1 / 3)
    zero = (0 * h, 0 * h, 0 * first_variance)
    found = jax.lax.map(
        lambda slack: descend(lambda logs: judge(logs, own, slack), zero), jnp.array(_SLACKS, equation.dtype)
    )
    scores = jax.lax.map(lambda logs: judge(logs, (everywhere, eigen_loss), 0 * h)[1], found)
    p, variance = unpack(pick(found, jnp.argmin(scores)))
    frame = frame.then(jnp.sqrt(variance))
    scheme = Scheme(
        p, frame if state_dependent else frame.matrix, epsilon=epsilon, drift=start.drift, coordinates=start.coordinates
    )
    return assess(equation, scheme, probes, h)
