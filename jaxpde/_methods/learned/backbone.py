"""The part of the model that is solved for, and not fitted: a quadratic, a sum of tables, or nothing.

A few values of g and G say which are worth solving for. Their residuals along paths then say which, if any, to keep.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Task
from jaxpde._methods.learned.links import Graph
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.powers import find_exponents
from jaxpde._methods.learned.quadratic import Quadratic, solve_quadratic
from jaxpde._methods.learned.tables import NODES, Tables, solve_tables
from jaxpde._methods.sampling import Design, centre_of, clock, free_scale
from jaxpde._problem import Equation, Jet, Others
from jaxpde._scheme import terminal_jet
from jaxpde._support import concrete, either, only_if, replaced
from jaxpde._tracing import compiled, each, finite, pools_of

# A quadratic's history takes 500 d² bytes, and one step of the tables evaluates so many numbers at the most.
_LARGEST_QUADRATIC, _MOST_WORK = 256, 2e8
# Lines along which g and G are inspected; and the shares of their variation that may be cubic, or not a sum.
_LINES, _CUBIC, _MIXED = 32, 0.02, 0.4
# Times and points at which a candidate is tried, and the share of a constant's misfit that it may leave.
_TIMES, _POINTS, _WORTHWHILE = 16, 32, 0.25
# The share where only a near miss will do. Ridges cannot undo a wrong kink on every axis, and they need no help with
# a solution that varies in few directions.
_NEARLY_EXACT = 0.01
# The share where there are links, which can mend what tables leave and need them to hold the paths in.
_HELPFUL = 0.5
# Paths have met if they spread over less than this share of the scale.
_MET = 0.1


class Candidates(NamedTuple):
    """Whether each is worth solving for. None stands for a no that is known before compiling.

    `exponents` bend the quadratic's coordinates.
    """

    quadratic: Bool[Array, ""] | None
    tables: Bool[Array, ""] | None
    links: Bool[Array, ""] | None
    graph: Graph | None
    exponents: Float[Array, " d"] | None


def candidates(task: Task) -> Candidates:
    equation = task.equation
    blended = any(pool.kind == "blend" for pool in pools_of(equation.terminal, not equation.kinked))
    # Of all walls, updates and jumps, only Neumann faces and periods keep a sum a sum.
    domain = equation.domain
    graph = None if domain or equation.updated or equation.jumps or equation.components else Graph.of(equation)
    free = equation.obstacle is None and not (
        equation.updated or equation.jumps or (domain and (domain.curves or domain.absorbing.any()))
    )
    free &= graph is not None or not blended  # Near one of its terms, a blend would pass for either.
    possible = [
        free and domain is None and not equation.kinked and equation.d <= _LARGEST_QUADRATIC,
        free and not equation.components and NODES * equation.d * equation.pattern.size <= _MOST_WORK,
        graph is not None,
    ]
    *found, exponents = _inspect(task.for_sampling(), possible[0]) if any(possible) else (False, False, False, None)
    if graph is not None and graph.in_g:
        found[2] = np.True_
    known = [possible[k] and (concrete(flag) is None or bool(concrete(flag))) for k, flag in enumerate(found)]
    quadratic, tables, links = (flag if kept else None for flag, kept in zip(found, known, strict=True))
    return Candidates(quadratic, tables, links, None if links is None else graph, exponents)


@compiled(optimise=False)
def _inspect(task: Task, may_bend: bool) -> tuple[Any, ...]:
    """Whether g, and G at one fixed jet, are together nearly quadratic in `x`; whether nearly a sum; and whether g is.

    G may instead be quadratic along g's own value and gradient, as it is for a power of consumption in logarithms.
    Links in G alone are worth fitting only in the last case. They cannot hold a g that joins all coordinates.
    With no horizon the quadratic may be bent, and the exponents for that come last.
    """
    equation, centre, stream = task.equation, centre_of(task.equation, task.cloud), task.stream.from_key(None)
    t, noise = equation.horizon / 2, stream.normal(equation.dtype, 2, _LINES, equation.d)
    move = equation.confine(t, centre + 1.5 * task.cloud.scale * noise[0]) - centre
    part = jnp.where(noise[1] > 0, move, 0)
    x = centre + jnp.stack([0 * move, move / 3, 2 * move / 3, move, part, move - part]).reshape(-1, equation.d)

    def data(own: Equation) -> Array:
        jet = terminal_jet(own, centre)
        y, z = jax.vmap(jax.value_and_grad(own.terminal))(x)
        jets = jax.tree.map(lambda *a: jnp.stack(jnp.broadcast_arrays(*a)), jet[:2], (y, z))
        sources = jax.vmap(jax.vmap(lambda x, y, z: own(t, x, Jet(y, z, jet.gamma))), (None, 0, 0))(x, *jets)
        return jnp.column_stack([y, own.horizon * sources.T])

    a, b, c, e, one, other = finite(each(data, equation, equation.components)).reshape(-1, 6, _LINES, 3).swapaxes(0, 1)
    changes = e - a - 3 * (c - b), e + a - one - other, e - a
    cubic, mixed, whole = (jnp.abs(change).mean(axis=(0, 1)) for change in changes)
    whole += 100 * jnp.finfo(equation.dtype).eps * jnp.abs(a).mean() / _NEARLY_EXACT
    separable = mixed[0] <= _NEARLY_EXACT * whole[0]
    a_sum = (mixed[:2].sum() <= _MIXED * whole[:2].sum()) & (separable | (not equation.kinked))
    quadratic = (cubic[0] + cubic[1:] <= _CUBIC * (whole[0] + whole[1:])).any()
    if not (may_bend and equation.stationary):
        return quadratic, a_sum, separable, None
    quadratic |= equation.chart.stretch(jnp.ones_like(t)) != 1  # `log u` was chosen for being nearly straight.
    exponents, fits = find_exponents(equation, centre, task.cloud.scale, move, _CUBIC)
    return quadratic | fits, a_sum, separable, jnp.where(quadratic, 0, exponents)


@compiled()
def solve_backbone(task: Task, design: Design, few: Bool[Array, ""]) -> Model:
    """`few` says that the solution varies in few directions."""
    equation, wanted = task.equation, task.traits
    model = Model.empty(equation, task.cloud)
    if wanted.quadratic is None and wanted.tables is None:
        return model
    trial, parts, misfits = _Trial.on(task, design), [], []
    for flag, solver in ((wanted.quadratic, _quadratic), (wanted.tables, _tables)):
        if flag is not None:
            part, found = only_if(flag, functools.partial(trial.of, solver, task))
            parts.append(part)
            misfits.append(jnp.where(flag & jnp.isfinite(found), found, jnp.inf))
    plain, share = finite(trial.misfit(equation, None)).sum(), _WORTHWHILE
    if wanted.graph is not None:  # Without tables, links would have to fit a steep g off the paths too.
        around = design.draw(equation, jnp.ones(_TIMES * _POINTS, equation.dtype), task.stream.child(-10))
        plain, share = jnp.maximum(plain, finite(jax.vmap(equation.terminal)(around)).std()), _HELPFUL
    best = jnp.argmin(jnp.stack([*misfits, jnp.where(few, _NEARLY_EXACT, share) * plain]))
    for k, part in enumerate(parts):  # What is not used is emptied, lest a NaN in it reach a derivative.
        model = model.plus(replaced(part, history=jnp.where(best == k, part.history, 0)), best == k)
    return model


def _quadratic(task: Task) -> Quadratic:
    return solve_quadratic(task.equation, centre_of(task.equation, task.cloud), task.cloud.scale, task.traits.exponents)


def _tables(task: Task) -> Tables:
    equation, cloud, centre, graph = task.equation, task.cloud, centre_of(task.equation, task.cloud), task.traits.graph
    width = free_scale(task) + jnp.ptp(cloud.mean, axis=0) / 4  # The cloud's own scale can hide a second well.
    # With one anchor for all, what the tables leave is the same at every link.
    anchor = centre if graph is None else equation.confine(equation.horizon / 2, graph.common(cloud)[0])
    return solve_tables(equation, anchor, width + jnp.abs(anchor - centre) / 2)


class _Trial(NamedTuple):
    """Points on the paths at which a candidate is tried. The last time is the horizon, where g is `ends`."""

    fractions: Float[Array, " times"]
    speeds: Float[Array, " times"]
    x: Float[Array, "times points d"]
    ends: Float[Array, " points"]

    @classmethod
    def on(cls, task: Task, design: Design) -> "_Trial":
        equation, stream = task.equation, task.stream.child(-5)
        fractions, speeds = clock((jnp.arange(_TIMES + 1, dtype=equation.dtype) + 0.5).clip(max=_TIMES) / _TIMES)
        x, around = (design.draw(equation, fractions.repeat(_POINTS), stream, scattered) for scattered in (False, True))
        # Along a coordinate that has no noise the paths can all meet, and there anything would fit.
        x = jnp.where(design.paths[-1].std(axis=0) < _MET * design.scale, around, x).reshape(_TIMES + 1, _POINTS, -1)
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
        rows = jax.vmap(jnp.multiply)(self.speeds[:-1] / _TIMES, residuals[:-1])
        rows = rows if equation.stationary else jnp.concatenate([rows, (values[-1] - self.ends)[None]])
        return jnp.nanmean(jnp.abs(rows - jnp.nanmean(rows, axis=-1, keepdims=True)).reshape(len(rows), -1), axis=1)
