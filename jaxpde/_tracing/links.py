"""The pairs of coordinates that a function combines element by element, as `x[1:] - x[:-1]` does along a chain.

The trace is walked with each array replaced by a few tables of the coordinates that its elements depend on. The
answer only guides a model, so an operation that is not known here just loses the trail.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpde._tracing.pools import NO_OWNER, pointwise
from jaxpde._tracing.traced import Traced
from jaxpde._tracing.walk import MOVES, Operation, walk

# An element that depends on more coordinates than these is not local.
_MOST_TABLES = 5


class _Tables(list[np.ndarray]):
    """Empty once the trail is lost."""


def links_of(function: Traced, owners: Sequence[np.ndarray | None]) -> set[tuple[int, int]]:
    """Pairs `i < j`. `owners` has, for each argument, the coordinate that each of its elements belongs to."""
    links: set[tuple[int, int]] = set()

    def rule(operation: Operation, *values: Any) -> Sequence[Any]:
        moving, count = [value for value in values if isinstance(value, _Tables) and value], len(operation.outputs)
        if count == 1 and moving and (operation.name in MOVES or operation.name == "pad"):

            def layer(k: int) -> list[np.ndarray]:
                own = (value[k] if isinstance(value, _Tables) and k < len(value) else NO_OWNER for value in values)
                pairs = zip(own, operation.inputs, strict=True)
                return [np.broadcast_to(table, aval.shape).astype(np.int32) for table, aval in pairs]

            return [_Tables(operation.move(*layer(k)) for k in range(max(map(len, moving))))]
        inner = operation.name == "dot_general" and all(len(aval.shape) == 1 for aval in operation.inputs)
        summing = operation.name == "add" and not operation.outputs[0].shape  # A short sum is spelt out in scalars.
        if count != 1 or not moving or summing or not (inner or pointwise(operation)):
            return [None] * count
        shape = operation.inputs[0].shape if inner else operation.outputs[0].shape
        tables = {t.tobytes(): t for t in (np.broadcast_to(table, shape) for value in moving for table in value)}
        if len(tables) > _MOST_TABLES:
            return [None]
        for a, b in itertools.combinations(tables.values(), 2):
            low, high = np.minimum(a, b), np.maximum(a, b)
            both = (low != NO_OWNER) & (low != high)
            links.update(zip(low[both].tolist(), high[both].tolist(), strict=True))
        return [None if inner else _Tables(tables.values())]

    arguments = [None if owner is None else _Tables([owner.astype(np.int32)]) for owner in owners]
    walk(function.program.jaxpr, [*[None] * len(function.constants), *arguments], rule)
    return links
