"""The forward pass: one Newton step on the equation, by simulation.

Along the dynamics that a model φ implies, discounted by `G_y`,

    u(0, x0) ≈ φ(0, x0) + E[∫ (φ_t + G(φ)) dt + (g - φ)(T, X_T)],

and what is left is of second order in the model's error: see remainder.py. A φ with kinks or jumps has no such
residual, so it gets the same step in its direct form,
`E[∫ (G - G_y y - G_z·z - G_γ:γ) dt - ∫ z·√(2 G_γ) dW + g(X_T)]`.

With an obstacle ψ a path ends where the model stops, with ψ in place of g. Stopping instead at the best time in
hindsight gives an upper bound (Rogers, 2002). The value is the middle of the two, and half their gap is an error.

On a date and at a wall, a path also gathers what the model misses of the condition there: see crossings.py. In a
system it switches between components, and in a stationary problem it has no end: see switching.py and endless.py.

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
from jaxpde._methods.sampling.endless import Ending
from jaxpde._methods.sampling.remainder import examine, tilted
from jaxpde._methods.sampling.walk import PAIRS, Plan, walk
from jaxpde._problem import Equation
from jaxpde._scheme import payoff_further_out
from jaxpde._support import RESULTS, Code, Stream, on_every_device, only_if, pick, replaced
from jaxpde._tracing import Regularity, compiled, frozen, selected

# Chunks run in groups that shift their time grids against each other, which makes the integral over time exact
# to well within the noise.
GROUP, _GOLDEN = 8, (5**0.5 - 1) / 2
# How far an update bends is seen from a change in `u` of this share of its size. The model's error on a date is taken
# to be this share of the scatter of the totals.
_NUDGE, _ON_A_DATE = 2e-3, 0.5
# A standard error below this share of the value, or of the solution's spread, is not worth more paths.
_NEGLIGIBLE = 1e-5
# One above this share of the value is worth up to so many times the usual paths: it would spoil the third digit.
_NOISY, _EXTRA = 1.5e-4, 8
# No relative error is claimed below this: normal draws have 23 bits, and the units' shapes ten digits.
_FINEST = 1e-8
# Standard errors in `error`. Two would do for a normal law, but residuals have heavier tails.
STANDARD_ERRORS = 2.5
# The remainder's estimate is made about the model's own jets, so it is trusted less the worse the model fits.
_MISFIT_DOUBT = 5.0


class Correction(NamedTuple):
    """`misfit` is the spread of the pathwise correction, over that of the solution along the paths.

    `unseen` is the part of the sampling error that allows for a payoff which no path reached.
    """

    value: Float[Array, ""]
    errors: ErrorParts
    misfit: Float[Array, ""]
    unseen: Float[Array, ""]
    result: Code


class Tally(NamedTuple):
    """Sums over chunks. `noise` and `gap_noise` are variances of means, and the next two are squares.

    `payoffs` is the range of g where the paths end, and just beside.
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
    ending: Ending | None


def tally(
    equation: Equation, surface: Surface, plan: Plan, scale: Array, stream: Stream, c: Array
) -> tuple[Tally, Array]:
    """For chunk `c`; and the total of each mirrored pair in it."""
    found, (count, twins) = walk(equation, surface, plan, stream.child(c)), plan.pairs
    totals, spread, visits = found.totals, found.spread, found.visits
    regret = frozen(found.hindsight - totals)[: 2 * count].mean()
    if not plan.smooth:
        visits = visits._replace(residual=jnp.full_like(visits.residual, spread / frozen(equation.horizon)))
    # The scatter that jumps and switches add is no sign of a remainder, and a tilt needs a path's whole total.
    tilts = plan.smooth and not (equation.jumps or equation.components or equation.stationary)
    kappa, doubt = examine(frozen(equation), scale, visits, frozen(found.miss), spread, tilts, stream.child(-1 - c))
    totals = tilted(totals, 2 * count, kappa) if tilts else totals
    fine, coarse = totals[: 2 * count].reshape(2, count), totals[2 * count :].reshape(2, twins)
    pairs, gaps = fine.mean(axis=0), (fine[:, :twins] - coarse).mean(axis=0)
    noises = (frozen(samples).var(ddof=1) / len(samples) for samples in (pairs, gaps))
    total, doubt = pairs.mean() + regret / 2, doubt + regret / 2
    if equation.updated:
        doubt += found.bend * (_ON_A_DATE * spread / plan.nudge) ** 2
    rest = spread**2, found.variation, doubt, found.payoffs, found.ending
    return Tally._make((jnp.ones_like(spread), total, gaps.mean(), *noises, *rest)), pairs


def offset_of(c: Array, dtype: Any) -> Array:
    """Each group's offsets are symmetric about one half, and later groups fill the gaps of earlier ones."""
    shift = ((c // GROUP).astype(dtype) * _GOLDEN + 0.5) % 1 - 0.5
    return (c % GROUP + 0.5 + jnp.where(c % 2, shift, -shift)).astype(dtype) / GROUP


def nudge_of(size: Array) -> Array:
    return _NUDGE * size + jnp.finfo(size.dtype).tiny


@compiled()
@on_every_device
def correct(
    task: Task, surface: Surface, smooth: bool, paths: int, steps: int, thrifty: bool = False, ripple: Any = 0.0
) -> Correction:
    """`smooth` says that `surface.jets` gives the true derivatives of the surface.

    If `thrifty`, the noise decides how many groups of chunks are run, and `paths` is only the usual number. The
    components of a system share them out. `ripple` is how much of the residual may vary too fast in time for one
    group's grids. Further groups average it away, as they do noise.
    """
    if (m := task.equation.components) is None:
        return _correct(task, surface, None, smooth, paths, steps, thrifty, ripple)
    if task.equation.ergodic:
        found = _correct(task, surface, jnp.int32(0), smooth, paths, steps, thrifty)
        return jax.tree.map(lambda a: jnp.broadcast_to(a, m), found._replace(result=None))._replace(result=found.result)

    def one(k: Array) -> Correction:
        its, u = selected((task, surface), k)
        return _correct(its, u, k, smooth, math.ceil(paths / m), steps, thrifty)

    found = jax.lax.map(one, jnp.arange(m, dtype=jnp.int32))
    return found._replace(result=pick(found.result, jnp.argmax(found.result != RESULTS.successful)))


def _correct(
    task: Task, surface: Surface, component: Any, smooth: bool, paths: int, steps: int, thrifty: bool, ripple: Any = 0.0
) -> Correction:
    equation, dtype = task.equation, task.equation.dtype
    usual, devices = GROUP * math.ceil(paths / (2 * PAIRS * GROUP)), task.devices
    chunks, stream, tiny = usual * (_EXTRA if thrifty else 1), task.stream.child(-1), jnp.finfo(dtype).tiny

    @jax.checkpoint
    def chunk(c: Array) -> Tally:
        task.progress.report("correcting", jnp.minimum((c + 1) / usual, 1))
        plan = Plan(smooth, steps, offset_of(c, dtype), c % 2, nudge_of(task.size), component=component)
        return tally(equation, surface, plan, frozen(task.cloud.scale), stream, c)[0]

    # Each turn gives a chunk to every device, or -1 to those left over. Each group has turns of its own.
    turns = np.pad(np.arange(chunks).reshape(-1, GROUP), ((0, 0), (0, -GROUP % devices.size)), constant_values=-1)
    start, ending = jnp.zeros((), dtype), Ending.nothing(equation.d, dtype) if equation.stationary else None
    nothing = Tally._make((*[start] * (len(Tally._fields) - 1), ending))
    guess = surface(start, equation.x0) if smooth and not equation.ergodic else start

    def add(tally: Tally, turn: Array) -> tuple[Tally, None]:
        c, count = turn[devices.index], tally.chunks
        # Each of these is a square, times that of the count. More paths do not help where the model is in doubt.
        square = frozen(count * guess + tally.total) ** 2
        negligible = _NEGLIGIBLE**2 * jnp.maximum(count * tally.variation, square)
        bearable = jnp.where(count < usual, 0, jnp.maximum(_NOISY**2 * square, (tally.doubt / STANDARD_ERRORS) ** 2))
        noise = tally.noise + (GROUP * ripple) ** 2
        quiet = thrifty & (count % GROUP == 0) & ~(noise >= jnp.maximum(negligible, bearable))
        found = only_if((c >= 0) & ~quiet if thrifty or turns.min() < 0 else None, lambda: chunk(c), nothing)
        return jax.tree.map(jnp.add, tally, devices.sum(found)), None

    summed, _ = jax.lax.scan(add, nothing, jnp.asarray(turns).reshape(-1, devices.size))
    count = frozen(summed.chunks)
    mean = jax.tree.map(lambda field: field / count, summed)
    # Euler's bias is about `gap`. It is removed as far as it stands clear of its own noise.
    share = frozen(mean.gap**2 / jnp.maximum(mean.gap**2 + 4 * mean.gap_noise / count, tiny))
    value = guess + mean.total + share * mean.gap
    if not smooth and (equation.regularity == Regularity.JUMPS or equation.pinned):
        jets, _ = surface.jets(start, frozen(equation.x0)[None], equation.pattern)
        value += jets.z[0] @ (equation.x0 - frozen(equation.x0))
    mean = frozen(mean)
    errors, misfit = errors_of(mean, count, share, task.size)
    # Whatever did not happen on n paths has a probability below 3 / n, at 95% confidence.
    unseen = only_if(
        (mean.payoffs == 0) & (mean.spread == 0 if equation.pinned else True),
        lambda: 3 / (2 * PAIRS * count) * payoff_further_out(frozen(equation), task.cloud, task.stream.child(-9)),
        start,
    )
    errors = replaced(errors, time_step=errors.time_step + GROUP * ripple / count, sampling=errors.sampling + unseen)
    if equation.ergodic:
        value, errors = jax.tree.map(lambda a: a / frozen(equation.horizon), (value, errors))
    result = RESULTS.successful if mean.ending is None else mean.ending.result(equation, frozen(value), task.size)
    return Correction(value, errors, misfit, unseen, result)


def errors_of(mean: Tally, count: Any, share: Any, size: Array) -> tuple[ErrorParts, Float[Array, ""]]:
    """And the misfit. `mean` is over so many chunks, and this share of its `gap` was taken out."""
    spread, variation, limits = jnp.sqrt(mean.spread), jnp.sqrt(mean.variation), jnp.finfo(size.dtype)
    misfit = spread / jnp.maximum(variation + spread, size / 100 + limits.tiny)
    errors = ErrorParts(
        time_step=jnp.abs(mean.gap) + max(16 * float(limits.eps), _FINEST) * size,
        model=mean.doubt * (1 + _MISFIT_DOUBT * misfit) + (0 if mean.ending is None else mean.ending.error(size)),
        sampling=STANDARD_ERRORS * jnp.sqrt((mean.noise + share**2 * mean.gap_noise) / count),
    )
    return errors, misfit
