"""The forward pass: one Newton step on the equation, by simulation.

Along the dynamics that a model φ implies, discounted by `G_y`,

    u(0, x0) ≈ φ(0, x0) + E[∫ (φ_t + G(φ)) dt + (g - φ)(T, X_T)],

and what is left is of second order in the model's error: see remainder.py. A φ with kinks or jumps has no such
residual, so it gets the same step in its direct form,
`E[∫ (G - G_y y - G_z·z - G_γ:γ) dt - ∫ z·√(2 G_γ) dW + g(X_T)]`.

With an obstacle ψ a path ends where the model stops, with ψ in place of g. Stopping instead at the best time in
hindsight gives an upper bound (Rogers, 2002). The value is the middle of the two, and half their gap is an error.

The paths are held fixed under differentiation. By the envelope theorem, the derivative of either formula is then that
of `u(0, x0)`, however the model moves. So no derivative passes through the fitting, and a model that has a tangent
only cancels noise.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.base import ErrorParts, Surface, Task
from jaxpde._methods.sampling.dynamics import Coefficients, clock, moved, stopping_gain
from jaxpde._methods.sampling.remainder import Visit, examine, tilted
from jaxpde._problem import Equation, Jet
from jaxpde._support import Stream, either, on_every_device, only_if, zeros_of
from jaxpde._tracing import Regularity, compiled, finite, frozen

# Mirrored pairs of paths in a chunk, and how many of them have a twin that takes steps twice as long.
_PAIRS, _TWINS = 256, 64
# Chunks run in groups that shift their time grids against each other, which makes the integral over time exact
# to well within the noise.
_GROUP, _GOLDEN = 8, (5**0.5 - 1) / 2
# Paths of each chunk whose jets are kept to estimate the model's error.
_INSPECTED = 16
# A standard error below this share of the value, or of the solution's spread, is not worth more paths.
_NEGLIGIBLE = 1e-5
# One above this share of the value is worth up to so many times the usual paths: it would spoil the third digit.
_NOISY, _EXTRA = 1.5e-4, 8
# No relative error is claimed below this: normal draws have 23 bits, and the units' shapes ten digits.
_FINEST = 1e-8
# Standard errors in `error`. Two would do for a normal law, but residuals have heavier tails.
_STANDARD_ERRORS = 2.5
# The remainder's estimate is made about the model's own jets, so it is trusted less the worse the model fits.
_MISFIT_DOUBT = 5.0
# If g is flat wherever the paths end, it is looked at again on so many points, spread out by each of these factors.
_SCOUTS, _SPREADS = 256, (2.0, 4.0, 8.0)


class Correction(NamedTuple):
    """`misfit` is the spread of the pathwise correction, over that of the solution along the paths.

    `unseen` is the part of the sampling error that allows for a payoff which no path reached.
    """

    value: Float[Array, ""]
    errors: ErrorParts
    misfit: Float[Array, ""]
    unseen: Float[Array, ""]


class _Tally(NamedTuple):
    """Sums over chunks. `noise` and `gap_noise` are variances of means, and the next two are squares.

    `payoffs` is the range of g where the paths end.
    """

    chunks: Array
    total: Array
    gap: Array
    noise: Array
    gap_noise: Array
    spread: Array
    variation: Array
    doubt: Array
    payoffs: Array


class _Exercise(NamedTuple):
    """Whether a path has stopped, its total when it did, and the largest total that stopping has offered."""

    done: Array
    paid: Array
    best: Array


class _Walker(NamedTuple):
    """One path. Its step began at `origin`, where `held` and `source` were found. It walks on after it has stopped."""

    origin: Array
    elapsed: Array
    shock: Array
    discount: Array
    total: Array
    variation: Array
    held: Coefficients
    source: Array
    exercise: _Exercise


@compiled()
@on_every_device
def correct(task: Task, surface: Surface, smooth: bool, paths: int, steps: int, thrifty: bool = False) -> Correction:
    """`smooth` says that `surface.jets` gives the true derivatives of the surface.

    If `thrifty`, the noise decides how many groups of chunks are run, and `paths` is only the usual number.
    """
    equation, dtype = task.equation, task.equation.dtype
    usual, devices = _GROUP * math.ceil(paths / (2 * _PAIRS * _GROUP)), task.devices
    chunks, stream, tiny = usual * (_EXTRA if thrifty else 1), task.stream.child(-1), jnp.finfo(dtype).tiny

    @jax.checkpoint
    def chunk(c: Array) -> _Tally:
        task.progress.report("correcting", jnp.minimum((c + 1) / usual, 1))
        # Each group's offsets are symmetric about one half, and later groups fill the gaps of earlier ones.
        shift = ((c // _GROUP).astype(dtype) * _GOLDEN + 0.5) % 1 - 0.5
        offset = (c % _GROUP + 0.5 + jnp.where(c % 2, shift, -shift)) / _GROUP
        totals, regret, variation, payoffs, miss, visits = _walk(
            equation, surface, smooth, steps, offset, c % 2, stream.child(c)
        )
        spread = frozen(totals[: 2 * _PAIRS]).std()
        if not smooth:
            visits = visits._replace(residual=jnp.full_like(visits.residual, spread / frozen(equation.horizon)))
        kappa, doubt = examine(frozen(task), visits, frozen(miss), spread, smooth, stream.child(-1 - c))
        totals = tilted(totals, 2 * _PAIRS, kappa) if smooth else totals
        fine, coarse = totals[: 2 * _PAIRS].reshape(2, _PAIRS), totals[2 * _PAIRS :].reshape(2, _TWINS)
        pairs, gaps = fine.mean(axis=0), (fine[:, :_TWINS] - coarse).mean(axis=0)
        noise, gap_noise = (frozen(samples).var(ddof=1) / len(samples) for samples in (pairs, gaps))
        total, doubt = pairs.mean() + regret / 2, doubt + regret / 2
        return _Tally(jnp.ones_like(spread), total, gaps.mean(), noise, gap_noise, spread**2, variation, doubt, payoffs)

    # Each turn gives a chunk to every device, or -1 to those left over. Each group has turns of its own.
    turns = np.pad(np.arange(chunks).reshape(-1, _GROUP), ((0, 0), (0, -_GROUP % devices.size)), constant_values=-1)
    nothing, start = _Tally(*jnp.zeros(len(_Tally._fields), dtype)), jnp.zeros((), dtype)
    guess = surface(start, equation.x0) if smooth else start

    def add(tally: _Tally, turn: Array) -> tuple[_Tally, None]:
        c, count = turn[devices.index], tally.chunks
        # Each of these is a square, times that of the count. More paths do not help where the model is in doubt.
        square = frozen(count * guess + tally.total) ** 2
        negligible = _NEGLIGIBLE**2 * jnp.maximum(count * tally.variation, square)
        bearable = jnp.where(count < usual, 0, jnp.maximum(_NOISY**2 * square, (tally.doubt / _STANDARD_ERRORS) ** 2))
        quiet = thrifty & (count % _GROUP == 0) & ~(tally.noise >= jnp.maximum(negligible, bearable))
        found = only_if((c >= 0) & ~quiet if thrifty or turns.min() < 0 else None, lambda: chunk(c), nothing)
        return jax.tree.map(jnp.add, tally, devices.sum(found)), None

    summed, _ = jax.lax.scan(add, nothing, jnp.asarray(turns).reshape(-1, devices.size))
    count = frozen(summed.chunks)
    mean = _Tally(*(field / count for field in summed))
    # Euler's bias is about `gap`. It is removed as far as it stands clear of its own noise.
    share = frozen(mean.gap**2 / jnp.maximum(mean.gap**2 + 4 * mean.gap_noise / count, tiny))
    value = guess + mean.total + share * mean.gap
    if not smooth and equation.regularity == Regularity.JUMPS:
        jets, _ = surface.jets(start, frozen(equation.x0)[None], equation.pattern)
        value += jets.z[0] @ (equation.x0 - frozen(equation.x0))
    mean = frozen(mean)
    spread, variation = jnp.sqrt(mean.spread), jnp.sqrt(mean.variation)
    misfit = spread / jnp.maximum(variation + spread, task.size / 100 + tiny)
    # Whatever did not happen on n paths has a probability below 3 / n, at 95% confidence.
    unseen = only_if(mean.payoffs == 0, lambda: 3 / (2 * _PAIRS * count) * _payoff_further_out(frozen(task)), start)
    errors = ErrorParts(
        time_step=jnp.abs(mean.gap) + max(16 * float(jnp.finfo(dtype).eps), _FINEST) * task.size,
        model=mean.doubt * (1 + _MISFIT_DOUBT * misfit),
        sampling=_STANDARD_ERRORS * jnp.sqrt((mean.noise + share**2 * mean.gap_noise) / count) + unseen,
    )
    return Correction(value, errors, misfit, unseen)


def _payoff_further_out(task: Task) -> Float[Array, ""]:
    """The typical change in g, at the least spread that shows one. Each point's coordinates also move together."""
    equation, cloud = task.equation, task.cloud
    noise = task.stream.child(-9).normal(equation.dtype, _SCOUTS, equation.d + 1)
    moves = jnp.array(_SPREADS, equation.dtype)[:, None, None] * (noise[:, 1:] + noise[:, :1] / equation.d**0.5)
    x = cloud.mean[-1] + cloud.scale * jnp.pad(moves.reshape(-1, equation.d), ((1, 0), (0, 0)))
    values = jax.vmap(equation.terminal)(equation.confine(equation.horizon, x))
    changes = finite(jnp.abs(values[1:] - values[0])).reshape(len(_SPREADS), _SCOUTS)
    nearest = changes[jnp.argmax(changes.max(axis=1) > 0)]
    return nearest.sum() / jnp.maximum(jnp.count_nonzero(nearest), 1)


def _walk(
    equation: Equation,
    surface: Surface,
    smooth: bool,
    steps: int,
    offset: Array,
    parity: Array,
    stream: Stream,
) -> tuple[Array, Array, Array, Array, Array, Visit]:
    """One chunk. The nodes are `s = 0`, then `(j + offset) / steps`, then 1; only the middle ones weigh."""
    fixed, d, dtype = frozen(equation), equation.d, equation.dtype
    s = jnp.clip((jnp.arange(-1, steps + 1, dtype=dtype) + offset) / steps, 0, 1)
    fractions, speeds = (s, jnp.ones_like(s)) if surface.sliced and not equation.kinked else clock(s)
    weights = speeds[:-1].at[0].set(0) / steps
    # The derivative in x0 moves whole paths, unless g has jumps, which that would miss.
    shift = 0 if equation.regularity == Regularity.JUMPS else equation.x0 - fixed.x0
    noises = stream.normal(dtype, steps + 1, _PAIRS, d)
    is_twin = jnp.arange(2 * _PAIRS + 2 * _TWINS) >= 2 * _PAIRS

    def move(j: Array, x: Array, walker: _Walker, jet: Jet, rate: Array, noise: Array, twin: Array) -> tuple[Any, Any]:
        span = fractions[j + 1] - fractions[j]
        t, dt = fractions[j] * fixed.horizon, span * fixed.horizon
        value, slope = equation.linearise(fractions[j] * equation.horizon, x + shift, jet)
        slope = frozen(slope)
        # Per unit of the fraction of time, so that the horizon is a parameter like any other.
        rest = rate if smooth else -slope.dot(jet)
        source = equation.horizon * value + fixed.horizon * rest
        refresh, found = ~twin | (j == 0) | (j % 2 == parity), Coefficients.of(slope, fixed.pairs(t, x))
        held, held_source, origin, elapsed, shocks = either(
            refresh,
            (found, source, x, 0, 0),
            (walker.held, walker.source, walker.origin, walker.elapsed, walker.shock),
        )
        shock = held.shock(fixed, dt, noise)
        hedge = jnp.sum(frozen(jet.z) * shock)
        gain = weights[j] * source if smooth else span * held_source * (1 + held.rate * dt / 2) - hedge
        exercise = walker.exercise
        if equation.obstacle is not None:
            wanted = stopping_gain(fixed, t, x, frozen(jet.y)) > frozen(value + rate)
            reward = equation.obstacle(fractions[j] * equation.horizon, x + shift) - (jet.y if smooth else 0)
            offer, stops = walker.total + walker.discount * reward, wanted & refresh & ~exercise.done
            paid = jnp.where(stops, offer, exercise.paid)
            exercise = _Exercise(exercise.done | stops, paid, jnp.maximum(exercise.best, frozen(offer)))
            if smooth:  # A residual is charged only where the equation holds, so waiting for a node costs nothing.
                gain = jnp.where(wanted & twin, 0, gain)
        weight = jnp.where(exercise.done, 0, walker.discount * weights[j] * fixed.horizon)
        visit = Visit(t, x, jet, source / fixed.horizon, walker.discount * slope.gamma, weight)
        walker = _Walker(
            origin,
            elapsed + dt,
            shocks + shock,
            walker.discount * jnp.exp(dt * held.rate),
            walker.total + walker.discount * gain,
            walker.variation + (walker.discount * hedge) ** 2,
            held,
            held_source,
            exercise,
        )
        return walker, visit

    def advance(carry: tuple[Array, _Walker], j: Array) -> tuple[tuple[Array, _Walker], Visit]:
        (x, walkers), half = carry, noises[j]
        pattern = equation.pattern_at(fractions[j] * equation.horizon, x + shift)
        jets, rates = surface.jets(fractions[j] * fixed.horizon, x + (shift if smooth else 0), pattern)
        noise = jnp.concatenate([half, -half, half[:_TWINS], -half[:_TWINS]])
        walkers, visits = jax.vmap(move, (None, 0, 0, 0, 0, 0, 0))(j, x, walkers, jets, rates, noise, is_twin)
        x = moved(fixed, fractions[j + 1] * fixed.horizon, walkers.origin, walkers.held, walkers.elapsed, walkers.shock)
        return (x, walkers), frozen(jax.tree.map(lambda a: a[:_INSPECTED], visits))

    zero = jnp.zeros((), dtype)
    idle = Coefficients.of(zeros_of(Jet(*equation.generator.shapes[2:])), fixed.pairs(zero, fixed.x0))
    unexercised = _Exercise(jnp.zeros((), bool), zero, zero - jnp.inf)
    start = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (len(is_twin), *a.shape)),
        (fixed.x0, _Walker(fixed.x0, zero, idle.drift, zero + 1, zero, zero, idle, zero, unexercised)),
    )
    (x, end), visits = jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), start, jnp.arange(steps + 1))
    payoffs = jax.vmap(equation.terminal)(x + shift)
    miss = payoffs - (surface.at_points(fixed.horizon, x + shift) if smooth else 0)
    last, (done, paid, best) = end.total + end.discount * miss, end.exercise
    totals = jnp.where(done, paid, last)
    regret = (jnp.maximum(best, last) - totals)[: 2 * _PAIRS].mean()
    regret, variation, payoffs = frozen((regret, end.variation.mean(), jnp.ptp(payoffs)))
    return totals, regret, variation, payoffs, miss[:_INSPECTED] * smooth, visits
