"""The ridges from which the fit starts: zero if other parts are in use, and otherwise fitted to g."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpde._methods.base import Task
from jaxpde._methods.learned.least_squares import minimise
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.ridges import Ridges, Shape
from jaxpde._methods.sampling import Design
from jaxpde._support import on_every_device, replaced
from jaxpde._tracing import compiled

_ITERATIONS, _DAMPING = 20, 1e-2


@compiled()
@on_every_device
def first_ridges(task: Task, known: Model, ridges: Ridges, design: Design, points: int) -> Ridges:
    equation, shard, supported = task.equation, task.devices.shard(points), known.in_use
    x = shard.of(design.draw(equation, jnp.ones(points, equation.dtype), task.stream.child(0)))
    tau, targets = jnp.zeros(1, x.dtype), jax.vmap(equation.terminal)(x)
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
