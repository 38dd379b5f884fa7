"""Further forward passes, made only when they are asked for: from other points, and for the gradient.

A path's total estimates the model's error where it starts. So two paths that start a little apart, and share their
noise, estimate that error's slope. Random directions serve all the coordinates at once.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import Surface, Task
from jaxpde._methods.sampling.forward import GROUP, STANDARD_ERRORS, Tally, errors_of, nudge_of, offset_of, tally
from jaxpde._methods.sampling.walk import PAIRS, Plan
from jaxpde._problem import Equation, lean
from jaxpde._support import Stream, pick
from jaxpde._tracing import compiled, finite, frozen, selected

# The two starts are this share of a standard deviation from `x0` on each axis. Any nearer, and noise would swamp
# the slope. It is averaged over that far, which leaves the second share of the correction in doubt.
_APART, _BLURRED = 0.35, 0.25
# Where no axis owes its whole spread to noise they are nearer in proportion, down to this share.
_NEAREST = 0.05
# The gradient takes one path for every so many of the value's; and the error at a point, so many mirrored pairs.
_THINNING, _LOCAL_PAIRS = 2, 64


class Sampler(eqx.Module):
    """The forward pass's settings. `scale` and `size` are the state's spread and the magnitude of `u`."""

    stream: Stream
    scale: Float[Array, " d"]
    size: Float[Array, ""]
    smooth: bool = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    paths: int = eqx.field(static=True)

    @classmethod
    def of(cls, task: Task, smooth: bool, paths: int, steps: int) -> "Sampler":
        return cls(*_kept(task), smooth, steps, paths)

    def _run(self, equation: Equation, surface: Surface, c: Array, **start: Any) -> tuple[Tally, Float[Array, " n"]]:
        """And each pair's estimate of `u` where it starts."""
        offset = offset_of(c, equation.dtype)
        plan = Plan(self.smooth, self.steps, offset, c % 2, nudge_of(self.size), **start)
        found, totals = tally(lean(equation) if surface.lean else equation, surface, plan, self.scale, self.stream, c)
        t = equation.horizon * (0 if plan.begin is None else plan.begin)
        return found, totals + (surface.just_before(t, start["starts"]) if self.smooth else 0)

    def value(self, equation: Equation, surface: Surface, k: Any, t: Array, w: Array) -> tuple[Array, Array]:
        """`u(t, w)` for component `k`, from a few paths; and its error."""
        begin = None if equation.stationary else jnp.clip(t / equation.horizon, 0, 1)

        def run(w: Array, k: Any) -> tuple[Array, Array]:
            starts = jnp.tile(equation.confine(t, w), (_LOCAL_PAIRS, 1))
            own = selected(surface, k)
            found, values = self._run(equation, own, jnp.int32(GROUP // 2), component=k, begin=begin, starts=starts)
            errors, _ = errors_of(found, 1, 0, self.size)
            return values.mean(), errors.time_step + errors.model + errors.sampling

        if not equation.ergodic:
            return run(w, k)
        values, errors = jax.vmap(run)(jnp.stack([w, equation.x0]), None if k is None else jnp.stack([k, 0 * k]))
        return values[0] - values[1], errors.max()

    def slope(
        self, equation: Equation, surface: Surface, k: Any, model: Callable[[Array], Array]
    ) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The gradient of `u(0, ·) - model` at `x0`, for component `k`; and its error. `model` takes many points."""
        x0, dtype, zero = equation.x0, equation.dtype, 0 * equation.horizon
        jet = pick(surface.jets(zero, x0[None], equation.pattern)[0], 0)
        diffusion = equation.linearise(zero, x0, jet)[1].gamma[: equation.d]
        reach = _APART * jnp.fmin(jnp.sqrt(2 * equation.horizon * diffusion / self.scale**2).max(), 1).clip(_NEAREST)
        if (domain := equation.domain) is not None and domain.data:
            reach = jnp.clip(domain.distances(x0, self.scale).min() / (2 * equation.d**0.5), 0, reach)

        def chunk(c: Array) -> tuple[Tally, Array, Array]:
            signs = jnp.sign(self.stream.child(-1).child(c).normal(dtype, PAIRS, equation.d))
            both = equation.confine(zero, x0 + reach * self.scale * jnp.stack([signs, -signs]))

            def side(starts: Array) -> tuple[Tally, Array]:
                found, values = self._run(equation, surface, c, component=k, starts=starts)
                return found, values - model(starts)

            found, misses = jax.lax.map(side, both)
            return found, misses[0] - misses[1], both[0] - both[1]

        chunks = GROUP * max(self.paths // (4 * PAIRS * GROUP * _THINNING), 1)
        found, rises, runs = jax.lax.map(chunk, jnp.arange(chunks, dtype=jnp.int32))
        mean = jax.tree.map(lambda a: a.mean(axis=(0, 1)), found)
        runs = runs.reshape(-1, equation.d)
        samples = finite(rises.reshape(-1, 1) * runs / jnp.mean(runs**2, axis=0))
        slope, noise = samples.mean(axis=0), samples.std(axis=0) / len(samples) ** 0.5
        # As much of it is used as stands clear of the noise, as in James and Stein's estimator.
        share = jnp.clip(finite(1 - jnp.sum((noise * self.scale) ** 2) / jnp.sum((slope * self.scale) ** 2)), 0, 1)
        errors, _ = errors_of(mean, 2 * chunks, 0, self.size)
        # On a wall no path can start on the far side, so only the scatter speaks of the slope.
        unmeasured = jnp.where((runs == 0).all(axis=0), STANDARD_ERRORS * jnp.sqrt(mean.spread), 0)
        bias = _apportioned(errors.time_step + errors.model, slope * self.scale) + unmeasured
        bias = bias / self.scale + (1 - share + _BLURRED) * abs(slope)
        return share * slope, STANDARD_ERRORS * noise + bias


def _apportioned(bias: Float[Array, ""], rise: Float[Array, " d"]) -> Float[Array, " d"]:
    """How much the value's bias changes over a standard deviation on each axis, where the model's error has `rise`.

    The bias bounds the length of that vector, not each entry. It is left over from the model's error, so it points
    much the same way; but no axis gets less than an even part.
    """
    return bias * jnp.maximum(finite(abs(rise) / jnp.linalg.norm(rise)), len(rise) ** -0.5)


@compiled(optimise=False)
def _kept(task: Task) -> tuple[Stream, Array, Array]:
    return frozen((task.stream.child(-15), task.cloud.scale, task.size))
