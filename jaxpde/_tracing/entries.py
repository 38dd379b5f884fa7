"""Which entries of a matrix argument a function reads.

The trace is walked with the matrix replaced by a table of entry numbers. Operations that only move or mask elements
act on the table. Any other operation reads every entry that reaches it. So the set can be too large, which costs time,
but never too small.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array

from jaxpde._tracing.reductions import total
from jaxpde._tracing.walk import MOVES, Operation, walk

# From a table of entry numbers, those entries.
Fetch = Callable[[np.ndarray], Array]
# In a table: a zero, and anything else that is not an entry.
_ZERO, _FOREIGN = -1, -2


@dataclasses.dataclass(frozen=True)
class Table:
    """An array whose elements are `matrix.flat[index]`, or zero."""

    index: np.ndarray


def _known(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer | Table)


def dense(fetch: Fetch, value: Any) -> Any:
    if not isinstance(value, Table):
        return value
    values = fetch(value.index)
    return values if (value.index >= 0).all() else jnp.where(value.index >= 0, values, 0)


def entry_rule(fetch: Fetch, operation: Operation, *values: Any) -> Sequence[Any]:
    if any(isinstance(value, Table) for value in values) and (outputs := _on_table(fetch, operation, *values)):
        return outputs
    if all(map(_known, values)) and not operation.equation.effects and operation.name != "platform_index":
        return operation.fold(*values)  # Masks and indices must be known when they meet a table.
    return operation.apply(*(dense(fetch, value) for value in values))


def _on_table(fetch: Fetch, operation: Operation, first: Any, *rest: Any) -> list[Any] | None:
    name, params = operation.name, operation.params
    if name == "cond" and None in (params.get("branches_platforms") or ()):
        # `jnp.diagonal` has one branch for each platform, and they agree.
        branch = params["branches"][params["branches_platforms"].index(None)]
        return walk(branch.jaxpr, [*branch.consts, *rest], functools.partial(entry_rule, fetch))
    if (name in MOVES and not rest) or (name in ("gather", "dynamic_slice") and all(map(_known, rest))):
        fill = {"fill_value": _ZERO if params["fill_value"] == 0 else _FOREIGN} if name == "gather" else {}
        index = operation.move(first.index, *rest, **fill)
        return None if (index == _FOREIGN).any() else [Table(index)]
    if name == "select_n" and _known(first):
        if all(isinstance(case, Table) or (_known(case) and not np.asarray(case).any()) for case in rest):
            cases = [case.index if isinstance(case, Table) else np.int32(_ZERO) for case in rest]
            return [Table(np.asarray(np.choose(np.asarray(first, int), cases)))]
    elif name == "mul":
        table, factor = sorted((first, *rest), key=lambda value: not isinstance(value, Table))
        if _known(factor) and table.index.shape == operation.outputs[0].shape:
            kept = Table(np.where(np.asarray(factor) != 0, table.index, _ZERO))
            return [jax.lax.mul(dense(fetch, kept), factor).astype(operation.outputs[0].dtype)]
    elif name == "reduce_sum" and not operation.outputs[0].shape:
        return [total(fetch(first.index[first.index >= 0]))]
    return None


def table_for(jaxpr: Jaxpr) -> Table:
    """Its last input."""
    matrix: Any = jaxpr.invars[-1].aval
    return Table(np.arange(matrix.size, dtype=np.int32).reshape(matrix.shape))


def with_entries(jaxpr: Jaxpr, inputs: Sequence[Any], fetch: Fetch) -> list[Any]:
    """The outputs, given all inputs but the last. That is a matrix, and `fetch` supplies what is read of it."""
    outputs = walk(jaxpr, [*inputs, table_for(jaxpr)], functools.partial(entry_rule, fetch))
    return [dense(fetch, output) for output in outputs]
