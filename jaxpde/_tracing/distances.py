"""The squared distances that a function of the state measures, such as the exponents of a few bumps.

One is a quadratic with several terms that goes into something other than a sum or a rescaling. The trace is walked
with each array's degree in the state. An operation that is not known here hides its result, so one can be missed.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._tracing.traced import Traced
from jaxpde._tracing.walk import LINEAR, SUMS, Operation, walk

# Any more are those between all pairs, or the like, and do not mark places.
_MOST = 64


@dataclasses.dataclass(frozen=True)
class _Polynomial:
    """It is `summed` if several terms of second degree went into an element."""

    degree: float
    summed: bool
    source: int


def _degree(operation: Operation, degrees: list[float]) -> float:
    name = operation.name
    if name in LINEAR or (name == "div" and not degrees[1]):
        return max(degrees)
    if name in ("mul", "dot_general"):
        return sum(degrees)
    return 2 * degrees[0] if name == "square" or (name == "integer_pow" and operation.params["y"] == 2) else math.inf


@dataclasses.dataclass(frozen=True)
class Distances:
    """The operations whose results they are, by number, and how many each gives."""

    sizes: dict[int, int]

    def __len__(self) -> int:
        return sum(self.sizes.values())

    @classmethod
    def of(cls, function: Traced) -> "Distances":
        sizes: dict[int, int] = {}
        numbers = itertools.count()

        def visit(operation: Operation, *values: Any) -> Sequence[Any]:
            number, moving = next(numbers), [value for value in values if isinstance(value, _Polynomial)]
            if not moving:
                return [None] * len(operation.outputs)
            degree = _degree(operation, [getattr(value, "degree", 0) for value in values])
            squares, used = [value for value in moving if value.degree == 2], degree > 2 and operation.name not in SUMS
            for value, aval in zip(values, operation.inputs, strict=True):
                if used and getattr(value, "summed", False) and sum(sizes.values()) + aval.size <= _MOST:
                    sizes[value.source] = aval.size
            adds = operation.name in ("reduce_sum", "dot_general") or (operation.name in SUMS and len(squares) > 1)
            summed = degree == 2 and (adds or any(value.summed for value in squares))
            return [_Polynomial(degree, summed, number)] * len(operation.outputs)

        walk(function.program.jaxpr, [*[None] * len(function.constants), _Polynomial(1, False, -1)], visit)
        return cls(sizes)

    def at(self, function: Traced, x: Array) -> Array:
        results = function.workings(x)
        return jnp.concatenate([jnp.ravel(results[source][0]).astype(x.dtype) for source in self.sizes])
