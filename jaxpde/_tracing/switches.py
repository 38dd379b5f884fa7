"""The choices that a function makes by its first argument alone, as a coefficient does that changes on a date."""

import enum
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._tracing.traced import Traced
from jaxpde._tracing.walk import Operation, walk

_STAIRS = frozenset({"ceil", "floor", "rem", "round", "sign"})


class _Reads(enum.IntEnum):
    """What a value that is not a constant depends on."""

    FIRST = 1
    OTHERS = 2


def switches_of(function: Traced) -> Callable[[Array], Array] | None:
    """A function of that argument, constant between its switches and different across each; or None if it has none."""
    positions, counter = set(), itertools.count()

    def mark(operation: Operation, *values: Any) -> Sequence[Any]:
        position, sources = next(counter), {value for value in values if isinstance(value, _Reads)}
        real = any(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in operation.inputs)
        whole = not all(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in operation.outputs)
        if sources == {_Reads.FIRST} and real and (whole or operation.name in _STAIRS):
            positions.add(position)
        return [max(sources, default=None)] * len(operation.outputs)

    inputs = [*[None] * len(function.constants), _Reads.FIRST, *[_Reads.OTHERS] * (len(function.shapes) - 1)]
    walk(function.program.jaxpr, inputs, mark)

    def signature(first: Array) -> Array:
        found: list[Array] = []
        counter = itertools.count()

        def tap(operation: Operation, *values: Any) -> Sequence[Any]:
            outputs = operation.apply(*values)
            if next(counter) in positions:
                steps = [jnp.round((values[0] - outputs[0]) / values[1])] if operation.name == "rem" else outputs
                found.extend(a for a in steps if operation.name in _STAIRS or not jnp.issubdtype(a.dtype, jnp.inexact))
            return outputs

        function.rewritten(tap, first, *(jnp.zeros(shape.shape, shape.dtype) for shape in function.shapes[1:]))
        choices = jnp.concatenate([jnp.ravel(a).astype(jnp.int32) for a in found])
        return jnp.sum(choices * np.random.default_rng(0).integers(1, 2**31, len(choices), np.int32), dtype=jnp.int32)

    return signature if positions else None
