"""Where the fit of the ridges starts: from zero beside other parts, and from g without them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._methods.base import Task
from jaxpde._methods.learned.fit import Found, fit
from jaxpde._methods.learned.least_squares import minimise
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.ridges import Ridges, Shape, joined
from jaxpde._methods.learned.walls import with_images
from jaxpde._methods.sampling import Design
from jaxpde._support import either, on_every_device, replaced, zeros_of
from jaxpde._tracing import at_rows, compiled, each, own_index

_ITERATIONS, _DAMPING = 20, 1e-2
# A relative residual that leaves the third digit in doubt.
_POOR = 0.03


def add_ridges(task: Task, known: Model, ridges: Ridges, design: Design, points: int, *sizes: Any) -> Found:
    """`sizes` are those of `fit`."""
    return (_with_and_without if known.parts else _attempt)(task, known, ridges, design, points, *sizes)


def _attempt(task: Task, known: Model, ridges: Ridges, design: Design, points: int, *sizes: Any) -> Found:
    return fit(task, known, _first_ridges(task, known, ridges, design, points), design, *sizes)


@compiled()
def _with_and_without(task: Task, known: Model, ridges: Ridges, design: Design, *sizes: Any) -> Found:
    """Earlier parts can look right where the first paths went, and mislead elsewhere, as one well of several does.

    So after a poor fit, ridges that can hold g by themselves try alone, and the smaller residual wins. They do not
    beside a course, whose search has tried elsewhere already.
    """

    def attempt(first: Array) -> Found:
        return _attempt(task, known.switched(first), ridges, design, *sizes)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, _, best = state
        found = attempt(first)
        again = first & known.in_use & ~charted & ridges.holds_g & ~(found.loss < _POOR**2)
        return ~yes, again, either(first | (found.loss < best.loss), found, best)

    yes = jnp.array(True)
    charted = ~yes if task.traits.course is None else task.traits.course.found
    return jax.lax.while_loop(lambda state: state[1], advance, (yes, yes, zeros_of(jax.eval_shape(attempt, yes))))[2]


@compiled()
@on_every_device
def _first_ridges(task: Task, known: Model, ridges: Ridges, design: Design, points: int) -> Ridges:
    equation, shard, supported = task.equation, task.devices.shard(points), known.in_use
    x = design.exploring(task, ridges.holds_g).draw(equation, jnp.ones(points, equation.dtype), task.stream.child(0))
    tau, m = jnp.full(1, equation.stationary, x.dtype), equation.components
    components = None if m is None else jnp.arange(points) % m
    x, targets = at_rows(each(lambda own: with_images(own, x, design.scale), equation, m), components)
    x, targets, components = shard.of((x, targets, components))
    f = each(lambda own: own.values(tau, x), ridges.features, m)

    def shaped(shape: Shape) -> Ridges:
        return ridges.with_parameters((shape, ridges.motion))

    def misses(shape: Shape) -> tuple[Array, None]:
        found = each(lambda own, f: (own.values_at(tau, f) - targets) / own.height, shaped(shape), m, f)
        return at_rows(found, components), None

    def jacobian(shape: Shape, _: None) -> Shape:
        def own(ridges: Ridges, f: Array) -> Shape:
            found = ridges.value_jacobian(tau, f)
            return found if m is None else jax.tree.map(lambda a: a * (components == own_index()), found)

        found = each(own, shaped(shape), m, f)
        return found if m is None else joined(found)

    found, _ = minimise(
        misses,
        jacobian,
        ridges.shape,
        ridges.scales()[0],
        jnp.asarray(_DAMPING, x.dtype),
        jnp.where(supported, 0, _ITERATIONS),
        shard,
    )
    shape = found.parameters._replace(linear=found.parameters.linear * ~supported)
    features = replaced(ridges.features, level=ridges.features.level * ~supported)
    return dataclasses.replace(shaped(shape), features=features)
