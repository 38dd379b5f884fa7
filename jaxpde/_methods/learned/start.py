"""Where the fit of the ridges starts: from zero beside other parts, and from g without them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxpde._methods.base import Task
from jaxpde._methods.learned.fit import Found, fit
from jaxpde._methods.learned.least_squares import minimise
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.ridges import Ridges, Shape
from jaxpde._methods.learned.walls import with_images
from jaxpde._methods.sampling import Design
from jaxpde._support import either, on_every_device, replaced, zeros_of
from jaxpde._tracing import compiled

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

    So after a poor fit, ridges that can hold g by themselves try alone, and the smaller residual wins.
    """

    def attempt(first: jax.Array) -> Found:
        return _attempt(task, known.switched(first), ridges, design, *sizes)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, _, best = state
        found = attempt(first)
        again = first & known.in_use & ridges.holds_g & ~(found.loss < _POOR**2)
        return ~yes, again, either(first | (found.loss < best.loss), found, best)

    yes = jnp.array(True)
    return jax.lax.while_loop(lambda state: state[1], advance, (yes, yes, zeros_of(jax.eval_shape(attempt, yes))))[2]


@compiled()
@on_every_device
def _first_ridges(task: Task, known: Model, ridges: Ridges, design: Design, points: int) -> Ridges:
    equation, shard, supported = task.equation, task.devices.shard(points), known.in_use
    x = design.exploring(task, ridges.holds_g).draw(equation, jnp.ones(points, equation.dtype), task.stream.child(0))
    tau, (x, targets) = jnp.zeros(1, x.dtype), shard.of(with_images(equation, x, design.scale))
    f = ridges.features.values(tau, x)

    def shaped(shape: Shape) -> Ridges:
        return ridges.with_parameters((shape, ridges.motion))

    found, _ = minimise(
        lambda shape: ((shaped(shape).values_at(tau, f) - targets) / ridges.features.height, None),
        lambda shape, _: shaped(shape).value_jacobian(tau, f),
        ridges.shape,
        ridges.scales()[0],
        jnp.asarray(_DAMPING, x.dtype),
        jnp.where(supported, 0, _ITERATIONS),
        shard,
    )
    shape = found.parameters._replace(linear=found.parameters.linear * ~supported)
    features = replaced(ridges.features, level=ridges.features.level * ~supported)
    return dataclasses.replace(shaped(shape), features=features)
