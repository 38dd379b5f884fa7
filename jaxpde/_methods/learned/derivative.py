"""The forward pass on the built-in model, and the model from which its derivative is taken.

The model's error enters the value at second order, but a derivative at first. That matters most where the Hessian
chooses the diffusion beside a kink, since paths then switch in the wrong places. So there a derivative has a longer fit
and a pass of its own. Neither is traced unless it is asked for, and the value is the same either way.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.base import Task
from jaxpde._methods.learned.fit import fit
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.rivals import forgone
from jaxpde._methods.learned.tangent import with_tangent
from jaxpde._methods.sampling import Correction, Design, correct
from jaxpde._problem import Argument, Equation
from jaxpde._support import replaced
from jaxpde._tracing import compiled, frozen, join_arrays, split_arrays

# These further rounds bring to 1% a derivative that is a thousandth of the value, and comes from rare paths.
_ROUNDS = 36


@compiled()
def correct_model(
    task: Task, model: Model, design: Design, rows: int, paths: int, steps: int, thrifty: bool, patient: bool
) -> Correction:
    """`rows` are the fit's. Unless `patient`, a derivative makes do with the value's model and paths."""
    equation = task.equation
    if not (patient and equation.kinked and frozen(equation.generator).slopes_read([Argument.GAMMA])[0]):
        return _corrected(task, model, design, rows, paths, steps, thrifty)
    fixed = frozen((task, model, design))
    found, (arrays, rest) = _corrected(fixed[0], fixed[1], fixed[2], rows, paths, steps, thrifty), split_arrays(fixed)

    @jax.custom_jvp
    def carried(value: Array, equation: Equation, arrays: Any) -> Array:
        return value

    @carried.defjvp
    def change(primals: Any, tangents: Any) -> tuple[Array, Array]:
        task, model, design = join_arrays(primals[2], rest)
        model, design = _fitted_further(task, model, design, rows)

        def value(equation: Equation) -> Array:
            return _corrected(replaced(task, equation=equation), model, design, rows, paths, steps, False).value

        return primals[0], jax.jvp(value, primals[1:2], tangents[1:2])[1]

    return found._replace(value=carried(found.value, equation, arrays))


def _corrected(
    task: Task, model: Model, design: Design, rows: int, paths: int, steps: int, thrifty: bool
) -> Correction:
    moving = with_tangent(task.equation, model, design, 2 * rows, task.stream.child(-4))
    course, goals = task.traits.course, task.traits.goals
    found = correct(task.for_model(), moving, True, paths, steps, thrifty, 0.0 if course is None else course.ripple)
    left = found.errors.model
    if course is not None:
        # The paths must bear out what the quadratic promised, before its own bound replaces their estimate.
        bound = course.shortfall + jnp.abs(frozen(found.value) - course.value)
        left = jnp.minimum(left, jnp.where(course.suffices, bound, jnp.inf)) + course.doubt
    if goals is not None:
        missed = forgone(frozen(task.equation), goals, course and course.rivals, frozen(found.value), design.paths[-1])
        left += jnp.where(course is not None and course.found, 0, missed)
    return found._replace(errors=replaced(found.errors, model=left))


def _fitted_further(task: Task, model: Model, design: Design, rows: int) -> tuple[Model, Design]:
    known, ridges = model.split()
    found = fit(replaced(task, stream=task.stream.child(-16)), known, ridges, design, rows, _ROUNDS, False)
    used = jax.tree.map(jnp.logical_or, model.used[-1], found.model.used[-1])
    return known.plus(found.model.split()[1], used), found.design
