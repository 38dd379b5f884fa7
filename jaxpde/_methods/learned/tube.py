"""If a course is kept, the tube of paths about it takes the place of what the probes found."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.base import Task
from jaxpde._methods.learned.atlas import Atlas
from jaxpde._methods.learned.candidates import NEARLY_EXACT, rounding
from jaxpde._methods.learned.course import find_course
from jaxpde._methods.learned.goals import local_size
from jaxpde._methods.learned.lasting import TIME_CONSTANTS, find_lasting_course
from jaxpde._methods.learned.model import THINNEST, Model
from jaxpde._methods.learned.trial import WORTHWHILE, Trial
from jaxpde._methods.sampling import Design
from jaxpde._support import either, only_if, replaced
from jaxpde._tracing import compiled, finite

# If a course's misfit is below this share of the solution's size, as it is without noise, no other part is fitted.
_SUFFICIENT = 1e-5
# Where a `Blend` weighs all the goals, a course is kept only if its rivals are worth under this share of the size.
_ALONE = 1e-3
# If the probes found a size so many times the course's, they ran away, and nothing can be fitted on them. The course is
# then kept if it is even roughly right.
_RUNAWAY = 100.0
# Where σ0 is over so many times the noise, it was chosen for the drift that the probes met.
_WIDER = 3.0


@compiled()
def set_course(task: Task) -> tuple[dict[str, Any], Float[Array, ""], Float[Array, " d"]]:
    """What changes in the task; the horizon; and the most that σ0 need be along each axis. The paths need no fan."""
    size, share = local_size(task), NEARLY_EXACT if task.equation.kinked else WORTHWHILE
    share *= TIME_CONSTANTS if task.equation.stationary else 1  # A residual acts for only one of them.
    narrow, goals = replaced(task, starts=task.asked, size=size), task.traits.goals

    def work() -> tuple[Any, ...]:
        if (equation := task.equation).stationary:
            course, horizon = find_lasting_course(equation, size, goals)
        else:
            course, horizon = find_course(equation, task.cloud.scale, size, goals), equation.horizon
        equation, part = replaced(equation, horizon=horizon), replaced(course.part, guides=course.found)
        guide: Any = Model.empty(equation, task.cloud).plus(part).guide()
        design = Design.guided(own := replaced(narrow, equation=equation), guide)
        if isinstance(part, Atlas):
            part = replaced(part, blur=design.paths.std(axis=1).max(axis=0) / part.scale)
        trial = Trial.on(own, design, apart=False)  # Where the paths are one, the course is right on it.
        spread = jax.vmap(part.values)(1 - trial.fractions, trial.x).std(axis=1).max()
        misfit = trial.misfit(equation, part).sum()
        extent = size + abs(course.value)
        bar = jnp.where(task.size > _RUNAWAY * extent, share * extent, share * spread + rounding(equation) * size)
        kept = course.found & jnp.isfinite(design.paths).all() & (misfit < bar)
        doubt = course.rivals.doubt(goals, misfit)
        kept &= task.traits.winds & ((doubt < _ALONE * size) | (goals is None or ~goals.weighed))
        shortfall = jnp.where(misfit < _SUFFICIENT * size, course.shortfall + misfit, jnp.inf)
        doubt, ripple = either(kept, (doubt, course.ripple), (0, 0))
        course = course._replace(part=part, found=kept, doubt=doubt, ripple=ripple, shortfall=shortfall)

        def diffusion(t: Array, x: Array) -> Array:
            jets = guide.jets(t, x, equation.pattern)
            return finite(jax.vmap(equation.linearise, (None, 0, 0))(t, x, jets)[1].gamma[:, : equation.d])

        noise = jnp.sqrt(2 * jax.vmap(diffusion)(horizon * trial.fractions, trial.x).max(axis=(0, 1)).clip(0))
        widest = jnp.maximum(_WIDER * noise, design.scale / jnp.sqrt(horizon))
        return course, replaced(design.law, mixing=task.cloud.mixing), horizon, widest

    course, *found = only_if(task.traits.winds | (goals is not None and goals.rivalled), work)
    old = task.cloud, task.equation.horizon, jnp.inf, task.starts, task.size
    cloud, horizon, widest, starts, size = either(course.found, (*found, task.asked, size + abs(course.value)), old)
    traits = task.traits._replace(course=course)
    return {"cloud": cloud, "starts": starts, "size": size, "traits": traits}, horizon, widest


@compiled(optimise=False)
def narrowed_sigma0(sigma0: Any, widest: Float[Array, " d"]) -> Array:
    """A step that leaves the tube would read the model where it has never been tried."""
    lengths = jnp.linalg.norm(sigma0.reshape(len(widest), -1), axis=1)
    return (sigma0.T * jnp.minimum(widest / lengths, 1)).T


def narrowed(task: Task, design: Design) -> Design:
    """Along a course, points keep as near as the noise does. A fit to what lies further off would spoil it."""
    scale, kept = design.scale, task.traits.course.found
    noise = jnp.clip(jnp.sqrt(task.cloud.variance.max(axis=0)), THINNEST * scale, scale)
    leads = None if design.leads is None else design.leads * ~kept
    return replaced(design, jitter=jnp.where(kept, noise, scale), leads=leads)
