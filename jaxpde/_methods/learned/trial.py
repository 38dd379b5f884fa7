"""How well a part that was solved for meets the equation, at a few points of the paths."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import Task
from jaxpde._methods.sampling import Design, clock
from jaxpde._problem import Equation, Jet, Others
from jaxpde._scheme import terminal_jet
from jaxpde._support import either
from jaxpde._tracing import each

# Times and points at which a candidate is tried, and the share of a constant's misfit that it may leave.
TIMES, POINTS, WORTHWHILE = 16, 32, 0.25
# Paths have met if they spread over less than this share of the scale.
_MET = 0.1


class Trial(NamedTuple):
    """Points on the paths at which a candidate is tried. The last time is the horizon, where g is `ends`."""

    fractions: Float[Array, " times"]
    speeds: Float[Array, " times"]
    x: Float[Array, "times points d"]
    ends: Float[Array, " points"]

    @classmethod
    def on(cls, task: Task, design: Design, apart: bool = True) -> "Trial":
        equation, stream = task.equation, task.stream.child(-5)
        fractions, speeds = clock((jnp.arange(TIMES + 1, dtype=equation.dtype) + 0.5).clip(max=TIMES) / TIMES)
        x, around = (design.draw(equation, fractions.repeat(POINTS), stream, scattered) for scattered in (False, True))
        # Along a coordinate that has no noise the paths can all meet, and there anything would fit.
        met = apart & (design.paths[-1].std(axis=0) < _MET * design.scale)
        x = jnp.where(met, around, x).reshape(TIMES + 1, POINTS, -1)
        return cls(fractions, speeds, x, each(lambda g: jax.vmap(g)(x[-1]), equation.terminal, equation.components))

    def of(self, solver: Callable[[Task], Any], task: Task) -> tuple[Any, Array]:
        """The part, and its misfit."""
        part, equation = solver(task), task.equation
        if equation.ergodic:
            part = part.lowered(part.values(jnp.ones_like(equation.horizon), equation.x0[None])[0])
        return part, jnp.where(jnp.isfinite(part.history).all(), self.misfit(equation, part).sum(), jnp.nan)

    def misfit(self, equation: Equation, part: Any) -> Float[Array, " times"]:
        """The typical variation of the residual, over the horizon and at the end. A constant is easy to correct.

        With no `part`, that of g's mean; with g's derivatives at the start, if G is undefined without any.
        """
        m, pattern = equation.components, equation.pattern

        def flat(own: Equation) -> Jet:
            jet = terminal_jet(own, own.x0)
            bare = Jet(jet.y, 0 * jet.z, 0 * jet.gamma)
            return either(jnp.isfinite(own(own.horizon / 2, own.x0, bare)), bare, jet)

        plain = each(flat, equation, m) if part is None else None

        def jets_of(part: Any, ends: Array, plain: Jet, tau: Array, x: Array) -> tuple[Jet, Array]:
            if part is not None:
                return part.jets(tau, x, pattern)
            return Jet(0 * ends + ends.mean(), *(jnp.tile(a, (len(x), 1)) for a in plain[1:])), 0 * ends

        def at(time: tuple[Array, Array]) -> tuple[Array, Array]:
            fraction, x = time
            jets, rates = each(functools.partial(jets_of, tau=1 - fraction, x=x), part, m, self.ends, plain)
            point = fraction * equation.horizon, x

            def sources(own: Equation, own_jets: Jet) -> Array:
                return jax.vmap(own.among, (None, 0, 0, 0))(*point, own_jets, Others.of(jets, m))

            return jets.y, equation.horizon * each(sources, equation, m, jets) - rates

        values, residuals = jax.lax.map(at, (self.fractions, self.x))
        rows = jax.vmap(jnp.multiply)(self.speeds[:-1] / TIMES, residuals[:-1])
        rows = rows if equation.stationary else jnp.concatenate([rows, (values[-1] - self.ends)[None]])
        return jnp.nanmean(jnp.abs(rows - jnp.nanmean(rows, axis=-1, keepdims=True)).reshape(len(rows), -1), axis=1)
