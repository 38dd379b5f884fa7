"""What a stationary problem's paths would gather if they went on for ever.

They are followed for a few times as long as they take to mix. By then their law changes only by a factor, so in each
later stretch they gather in proportion to the weight that they lose. That costs the same at any discount. A state
that never mixes, as wealth does not, goes on to where the model has not been tried, and the error allows for that.

If nothing discounts or stops them, they must come to rest and gather nothing more. `u` is zero there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import AT_REST, Equation
from jaxpde._support import RESULTS, Code, either, first_failure
from jaxpde._tracing import finite, frozen

# Paths are followed for so many horizons.
FOLLOWED = 4
# Weight that falls by less than so many roundings has not fallen.
_ROUNDINGS = 100
# If the discounted size of the solution grows this many times over the second half of a path, it is unstable.
_GROWING = 1.4
# The most weight that may be left to paths which nothing seems to end.
_UNENDED = 0.02
# Over the second half of the time, the paths' mean squared distance from the start grows by less than the first of
# these factors once they have mixed. A random walk's grows by the second.
_SETTLED, _SPREADING = 1.25, 2.0
# The discounted size of `u`, which is noisy on such paths, is taken to keep at most this share over that half.
_MOST_KEPT = 0.9


class Record(NamedTuple):
    """Before each node of each path, and after the last: its total, its weight, and the solution.

    `reach` is the paths' squared distance from the start along each axis, as a weighted mean.
    """

    totals: Float[Array, "nodes paths"]
    weights: Float[Array, "nodes paths"]
    values: Float[Array, "nodes paths"]
    rates: Float[Array, "nodes paths"]
    reach: Float[Array, "nodes d"]

    @classmethod
    def of(cls, totals: Array, weights: Array, values: Array, rates: Array, moves: Float[Array, "paths d"]) -> "Record":
        """At one node."""
        shares = abs(frozen(weights))
        return cls(totals, weights, values, rates, finite(shares @ frozen(moves) ** 2 / shares.sum()))


class Ending(NamedTuple):
    """Means over paths, which say how far to trust the extrapolation.

    Attributes:
        change: How far it moves if it uses the last quarter of the time, and not the last half.
        doubt: What it owes to chance in the weight that was lost.
        weights: Half way, three quarters of the way, and at the end.
        sizes: The discounted size of the solution, half way and at the end.
        rate: The discounted `G_y` over the second half; or -1 if the problem is ergodic, and so needs none.
        reach: Half way, and at the end.
        scatter: That of what the paths gather over the second half.
        resting: One if nothing discounts or stops them. `change` is then their reward over the last quarter.
    """

    change: Float[Array, ""]
    doubt: Float[Array, ""]
    weights: Float[Array, " 3"]
    sizes: Float[Array, " 2"]
    rate: Float[Array, ""]
    reach: Float[Array, "2 d"]
    scatter: Float[Array, ""]
    resting: Float[Array, ""]

    @classmethod
    def nothing(cls, d: int, dtype: Any) -> "Ending":
        return cls(*(jnp.zeros(shape, dtype) for shape in ((), (), 3, 2, (), (2, d), (), ())))

    def error(self, size: Array) -> Float[Array, ""]:
        growth = finite(self.reach[1] / self.reach[0]).max()
        unmixed = jnp.clip((growth - _SETTLED) / (_SPREADING - _SETTLED), 0, 1)
        # If their law goes on changing, each later stretch may be off by one more scatter, and lasts as `u` does.
        kept = jnp.fmax(self.weights[2] / self.weights[0], jnp.minimum(self.sizes[1] / self.sizes[0], _MOST_KEPT))
        drifting = finite(self.scatter * kept / (1 - kept) ** 2)
        # Nothing tests the model where they end. Its share of the value there is in doubt, unless it scatters less.
        untested = jnp.minimum(self.sizes[1], self.scatter)
        return abs(self.change) + self.doubt + unmixed * jnp.maximum(drifting, untested) + self.unended() * size

    def unended(self) -> Float[Array, ""]:
        """The weight that nothing discounts, as far as walls and stopping take it more and more slowly."""
        early, late = -jnp.diff(jnp.log(self.weights))
        kept = abs(self.weights[-1]) * jnp.clip(1 - finite(late / early), 0, 1)
        return jnp.where((self.rate < 0) | (self.resting == 1), 0, kept)

    def result(self, equation: Equation, value: Array, size: Array) -> Code:
        slight = AT_REST * jnp.maximum(abs(value), AT_REST * size)
        eps = _ROUNDINGS * jnp.finfo(self.rate.dtype).eps
        unstable = (self.sizes[1] > _GROWING * self.sizes[0] + slight) & (self.weights[-1] != 0)
        if equation.ergodic:
            return first_failure((unstable, RESULTS.no_stationary_solution))
        kept, stoppable = self.weights[-1] > (1 - eps) * self.weights[0], bool(equation.obstacle) or _walled(equation)
        kept &= ~((self.resting == 1) & (abs(self.change) <= slight))
        return first_failure(
            (unstable | (kept & (not stoppable)), RESULTS.no_stationary_solution),
            (kept | (self.unended() > _UNENDED), RESULTS.paths_never_end),
        )


def _walled(equation: Equation) -> bool:
    return equation.domain is not None and bool(equation.domain.absorbing.any())


def extrapolated(
    equation: Equation, record: Record, steps: Float[Array, " nodes-1"], count: int
) -> tuple[Float[Array, " paths"], Float[Array, " nodes-1"], Ending]:
    """Each path's total for ever, how many times each node counts in that, and the ending.

    `steps` are the nodes' shares of the horizon. Means are over the first `count` paths. An ergodic problem's total is
    its rate, times the horizon.
    """
    last = len(steps)
    half, late = last // 2, (last // 2 + last) // 2
    totals, weights = record.totals, frozen(record.weights)
    means = weights[:, :count].mean(axis=1)

    def since(node: int) -> tuple[Array, Array]:
        factor = 1 / (steps[node:] @ means[node:-1]) if equation.ergodic else means[-1] / (means[node] - means[-1])
        factor = jnp.where(factor > 0, finite(factor), 0)
        return factor * (totals[-1] - totals[node]), factor

    first = last // 4 if equation.ergodic else half
    (tail, factor), other = since(first), since(half if equation.ergodic else late)[0]
    lost = (weights[half] - weights[-1])[:count]
    chance = abs(1 - means[-1]) if equation.ergodic else finite(lost.std() / abs(lost.mean())) / count**0.5
    gathered = frozen(tail[:count].std() if equation.ergodic else abs(tail[:count].mean()))
    sizes = abs(weights * frozen(record.values - record.values[0] * equation.ergodic))
    sizes = sizes[jnp.array([half, last - 1]), :count].mean(axis=1)
    rate = -jnp.ones_like(chance) if equation.ergodic else (weights * frozen(record.rates))[half:-1, :count].mean()
    change = frozen(other - tail)[:count].mean()
    scatter = 0 * factor if equation.ergodic else frozen(totals[-1] - totals[half])[:count].std()
    remaining, reach = means[jnp.array([half, late, last])], record.reach[jnp.array([half, last])]
    resting = equation.may_rest and (record.rates == 0).all() & (weights == 1).all()
    if equation.may_rest:  # Each total leaves out the model's value where the path then is.
        rewards = totals - record.values
        at_rest = rewards[-2] - totals[-1], (rewards[-2] - rewards[late])[:count].mean()
        tail, change = either(resting, at_rest, (tail, change))
    ending = Ending(frozen(change), chance * gathered, remaining, sizes, rate, reach, scatter, resting + 0 * rate)
    counts = factor * (jnp.arange(last) >= first) + (not equation.ergodic)
    return tail if equation.ergodic else totals[-1] + tail, counts, ending
