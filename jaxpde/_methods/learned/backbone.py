"""The part of the model that is solved for, and not fitted: a quadratic, an atlas, a sum of tables, or nothing.

Each of the `Candidates` is solved for. Their residuals along paths then say which, if any, to keep.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxpde._methods.base import Task
from jaxpde._methods.learned.axes import along
from jaxpde._methods.learned.candidates import NEARLY_EXACT
from jaxpde._methods.learned.course import steered
from jaxpde._methods.learned.history import resampled
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.quadratic import Quadratic, solve_quadratic
from jaxpde._methods.learned.tables import Tables, solve_tables
from jaxpde._methods.learned.trial import POINTS, TIMES, WORTHWHILE, Trial
from jaxpde._methods.sampling import Design, centre_of, free_scale
from jaxpde._support import only_if, replaced
from jaxpde._tracing import compiled, finite

# The share of a constant's misfit that a part may leave where there are links, which can mend what tables leave and
# need them to hold the paths in.
_HELPFUL = 0.5


@compiled()
def solve_backbone(task: Task, design: Design, few: Bool[Array, ""]) -> Model:
    """`few` says that the solution varies in few directions."""
    equation, wanted = task.equation, task.traits
    model = Model.empty(equation, task.cloud)
    course = wanted.course
    solvers: list[Any] = [(wanted.quadratic, _quadratic), (wanted.tables, _tables)]
    if course is not None and (equation.stationary or wanted.quadratic is None):
        solvers.insert(0, (course.found, lambda _: course.part))
    elif course is not None:  # Only one of the two quadratics is tried, so they share a place.
        solvers[0] = course.found | wanted.quadratic, _either_quadratic
    if not (solvers := [(flag, solver) for flag, solver in solvers if flag is not None]):
        return model
    trial, parts, misfits = Trial.on(task, design), [], []
    for flag, solver in solvers:
        part, found = only_if(flag, functools.partial(trial.of, solver, task))
        parts.append(part)
        misfits.append(jnp.where(flag & jnp.isfinite(found), found, jnp.inf))
    plain, share = finite(trial.misfit(equation, None)).sum(), WORTHWHILE
    if wanted.graph is not None:  # Without tables, links would have to fit a steep g off the paths too.
        around = design.draw(equation, jnp.ones(TIMES * POINTS, equation.dtype), task.stream.child(-10))
        plain, share = jnp.maximum(plain, finite(jax.vmap(equation.terminal)(around)).std()), _HELPFUL
    bar = jnp.where(few, NEARLY_EXACT, share) * plain
    if course is not None:  # It has passed a trial of its own, and only another part can do better.
        misfits[0], bar = jnp.where(course.suffices, -1, misfits[0]), jnp.where(course.found, jnp.inf, bar)
    best = jnp.argmin(jnp.stack([*misfits, bar]))
    guides = []  # In a layer the control outruns any step.
    if equation.layer is not None and isinstance(parts[0], Quadratic):
        guides.append(equation.layer.present & (best == 0))
    if course is not None:  # A drift that nobody steers is the same for any guide, even an empty one.
        guides += [course.found & (best == 0), course.part.guides & (not steered(equation))]
    if guides:
        scale = jnp.where(solvers[0][0], parts[0].scale, task.cloud.scale)
        parts[0] = replaced(parts[0], guides=jnp.stack(guides).any(), scale=scale)
    for k, part in enumerate(parts):  # What is not used is emptied, lest a NaN in it reach a derivative.
        model = model.plus(replaced(part, history=jnp.where(best == k, part.history, 0)), best == k)
    return model


def _quadratic(task: Task) -> Quadratic:
    return solve_quadratic(task.equation, centre_of(task.equation, task.cloud), task.cloud.scale, task.traits.exponents)


def _either_quadratic(task: Task) -> Quadratic:
    course = task.traits.course

    def fixed() -> Quadratic:
        """As if no course had been sought, but in the shapes of one."""
        found, nodes, warp = _quadratic(task), len(course.points), 0 * course.part.warp
        return replaced(
            found, history=resampled(found.history, nodes, found.steep), warp=warp, guides=course.found, steep=None
        )

    return only_if(~course.found, fixed, course.part)


def _tables(task: Task) -> Tables:
    equation, cloud, centre, graph = task.equation, task.cloud, centre_of(task.equation, task.cloud), task.traits.graph
    spread = free_scale(task)  # The cloud's own scale can hide a second well.
    if (axes := task.traits.axes) is not None:
        spread = jnp.linalg.norm(axes * spread if cloud.mixing is None else axes * spread @ cloud.mixing, axis=1)
        width = spread + jnp.ptp(cloud.mean @ axes.T, axis=0) / 4
        return replaced(solve_tables(along(equation, axes), axes @ centre, width), axes=axes)
    width = spread + jnp.ptp(cloud.mean, axis=0) / 4
    # With one anchor for all, what the tables leave is the same at every link.
    anchor = centre if graph is None else equation.confine(equation.horizon / 2, graph.common(cloud)[0])
    return solve_tables(equation, anchor, width + jnp.abs(anchor - centre) / 2)
