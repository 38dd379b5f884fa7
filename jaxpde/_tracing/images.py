"""The product of a matrix and the state whose entries a function bends one by one, as `tanh(U @ x)` does.

It may be of a function of the state, such as its logarithm. Only the first is found, and it is only a suggestion.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from jaxpde._tracing.traced import Traced
from jaxpde._tracing.walk import LINEAR, Operation, walk

# Of an array that depends on the state, but is no such product; and of one that depends on a later argument.
_STATE, _FOREIGN = "state", "foreign"


def image_in(function: Traced, argument: int, sizes: range) -> int | None:
    """The number of the operation that gives it, if it has one of these sizes. The state is this `argument`.

    It may also depend on the arguments before that, such as the time.
    """
    numbers, found = itertools.count(), []

    def visit(operation: Operation, *values: Any) -> Sequence[Any]:
        number, moving = next(numbers), [value for value in values if isinstance(value, str | _Image)]
        if not moving or _FOREIGN in moving:
            return [_FOREIGN if moving else None] * len(operation.outputs)
        shape = operation.outputs[0].shape
        result: str | _Image = _STATE
        if operation.name == "dot_general" and len(moving) == 1 and len(shape) == 1 and shape[0] in sizes:
            result = _Image(number)
        elif len(set(moving)) == 1 and isinstance(moving[0], _Image):
            scaled = operation.name in ("mul", "div", "dot_general") and len(moving) == 1
            if operation.name in LINEAR or scaled:
                result = moving[0]
            else:
                found.append(int(moving[0]))
        return [result] * len(operation.outputs)

    later = [_FOREIGN] * (len(function.shapes) - argument - 1)
    walk(function.program.jaxpr, [*[None] * (len(function.constants) + argument), _STATE, *later], visit)
    return found[0] if found else None


class _Image(int):
    """Of an array that is linear in the result of the operation with this number."""
