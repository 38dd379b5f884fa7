"""The part of the model that is solved for, and not fitted: a quadratic, a sum of tables, or nothing.

Each of the `Candidates` is solved for. Their residuals along paths then say which, if any, to keep.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Task
from jaxpde._methods.learned.candidates import NEARLY_EXACT, rounding
from jaxpde._methods.learned.course import Course, find_course, local_size, steered
from jaxpde._methods.learned.history import resampled
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.quadratic import Quadratic, solve_quadratic
from jaxpde._methods.learned.tables import Tables, solve_tables
from jaxpde._methods.sampling import Design, centre_of, clock, free_scale
from jaxpde._problem import Equation, Jet, Others
from jaxpde._scheme import Cloud, terminal_jet
from jaxpde._support import either, only_if, replaced
from jaxpde._tracing import compiled, each, finite

# Times and points at which a candidate is tried, and the share of a constant's misfit that it may leave.
_TIMES, _POINTS, _WORTHWHILE = 16, 32, 0.25
# The share where there are links, which can mend what tables leave and need them to hold the paths in.
_HELPFUL = 0.5
# Paths have met if they spread over less than this share of the scale.
_MET = 0.1
# If a course's misfit is below this share of the solution's size, as it is without noise, no other part is fitted.
_SUFFICIENT = 1e-5
# Points keep at least this share of their usual distance from a course.
_THINNEST = 0.03


@compiled()
def set_course(task: Task) -> dict[str, Any]:
    """What changes in the task. If the course is kept, its paths replace those of the probes, and need no fan."""
    equation, size = task.equation, local_size(task)
    narrow, share = replaced(task, starts=task.asked), NEARLY_EXACT if equation.kinked else _WORTHWHILE

    def work() -> tuple[Course, Cloud]:
        course = find_course(task)
        part = replaced(course.quadratic, guides=course.found)
        design = Design.guided(narrow, Model.empty(equation, task.cloud).plus(part).guide())  # type: ignore[arg-type]
        trial = _Trial.on(task, design, apart=False)  # Where the paths are one, the course is right on it.
        spread = jax.vmap(part.values)(1 - trial.fractions, trial.x).std(axis=1).max()
        misfit = trial.misfit(equation, part).sum()
        kept = course.found & jnp.isfinite(design.paths).all() & (misfit < share * spread + rounding(equation) * size)
        shortfall = jnp.where(misfit < _SUFFICIENT * size, course.shortfall + misfit, jnp.inf)
        doubt, ripple = either(kept, (course.doubt, course.ripple), (0, 0))
        return Course(part, kept, doubt, ripple, shortfall), replaced(design.law, mixing=task.cloud.mixing)

    course, cloud = only_if(task.traits.course, work)
    size += jnp.abs(course.quadratic.values(jnp.ones_like(size), equation.x0[None])[0])
    cloud, starts, size = either(course.found, (cloud, task.asked, size), (task.cloud, task.starts, task.size))
    return {"cloud": cloud, "starts": starts, "size": size, "traits": task.traits._replace(course=course)}


def narrowed(task: Task, design: Design) -> Design:
    """Along a course, points keep as near as the noise does. A fit to what lies further off would spoil it."""
    scale, kept = design.scale, task.traits.course.found
    noise = jnp.clip(jnp.sqrt(task.cloud.variance.max(axis=0)), _THINNEST * scale, scale)
    leads = None if design.leads is None else design.leads * ~kept
    return replaced(design, jitter=jnp.where(kept, noise, scale), leads=leads)


@compiled()
def solve_backbone(task: Task, design: Design, few: Bool[Array, ""]) -> Model:
    """`few` says that the solution varies in few directions."""
    equation, wanted = task.equation, task.traits
    model = Model.empty(equation, task.cloud)
    course, quadratic = wanted.course, wanted.quadratic
    if course is not None:
        quadratic = course.found if quadratic is None else course.found | quadratic
    if quadratic is None and wanted.tables is None:
        return model
    trial, parts, misfits = _Trial.on(task, design), [], []
    for flag, solver in ((quadratic, _quadratic), (wanted.tables, _tables)):
        if flag is not None:
            part, found = only_if(flag, functools.partial(trial.of, solver, task))
            parts.append(part)
            misfits.append(jnp.where(flag & jnp.isfinite(found), found, jnp.inf))
    plain, share = finite(trial.misfit(equation, None)).sum(), _WORTHWHILE
    if wanted.graph is not None:  # Without tables, links would have to fit a steep g off the paths too.
        around = design.draw(equation, jnp.ones(_TIMES * _POINTS, equation.dtype), task.stream.child(-10))
        plain, share = jnp.maximum(plain, finite(jax.vmap(equation.terminal)(around)).std()), _HELPFUL
    bar = jnp.where(few, NEARLY_EXACT, share) * plain
    if course is not None:  # It has passed a trial of its own, and only tables can do better.
        misfits[0], bar = jnp.where(course.suffices, -1, misfits[0]), jnp.where(course.found, jnp.inf, bar)
    best = jnp.argmin(jnp.stack([*misfits, bar]))
    if course is not None:  # A drift that nobody steers is the same for any guide, even an empty one.
        guides = (course.found & (best == 0)) | (course.quadratic.guides & (not steered(equation)))
        parts[0] = replaced(parts[0], guides=guides, scale=jnp.where(quadratic, parts[0].scale, task.cloud.scale))
    for k, part in enumerate(parts):  # What is not used is emptied, lest a NaN in it reach a derivative.
        model = model.plus(replaced(part, history=jnp.where(best == k, part.history, 0)), best == k)
    return model


def _quadratic(task: Task) -> Quadratic:
    equation, scale, wanted = task.equation, task.cloud.scale, task.traits
    centre = centre_of(equation, task.cloud)
    if wanted.course is None:
        return solve_quadratic(equation, centre, scale, wanted.exponents)
    along = replaced(wanted.course.quadratic, guides=None)
    if wanted.quadratic is None:
        return along

    def fixed() -> Quadratic:
        """As if no course had been sought, but in the shapes of one."""
        history = resampled(solve_quadratic(equation, centre, scale).history, len(along.history))
        return Quadratic(history, centre, scale, warp=jnp.zeros_like(scale[0]))

    return only_if(~wanted.course.found, fixed, along)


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
    def on(cls, task: Task, design: Design, apart: bool = True) -> "_Trial":
        equation, stream = task.equation, task.stream.child(-5)
        fractions, speeds = clock((jnp.arange(_TIMES + 1, dtype=equation.dtype) + 0.5).clip(max=_TIMES) / _TIMES)
        x, around = (design.draw(equation, fractions.repeat(_POINTS), stream, scattered) for scattered in (False, True))
        # Along a coordinate that has no noise the paths can all meet, and there anything would fit.
        met = apart & (design.paths[-1].std(axis=0) < _MET * design.scale)
        x = jnp.where(met, around, x).reshape(_TIMES + 1, _POINTS, -1)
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
