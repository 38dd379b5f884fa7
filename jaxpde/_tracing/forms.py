"""The forms `a @ matrix @ b` that a function takes of its matrix argument, or of a block of it.

This extends the walk of entries.py. A product with a vector is left pending, and becomes a form if a second vector
meets it. Any other use works it out from the entries, which then all count as read.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array

from jaxpde._tracing.entries import Fetch, Table, dense, entry_rule, table_for
from jaxpde._tracing.walk import Operation, walk


@dataclasses.dataclass(frozen=True)
class _Pending:
    """`weights * (vector @ block)`. The block is where these rows and columns of the matrix meet."""

    vector: Array
    rows: np.ndarray
    columns: np.ndarray
    weights: Any


def _pending(operation: Operation, values: Sequence[Any], d: int) -> _Pending | None:
    side, (contracted, batch) = int(isinstance(values[1], Table)), operation.params["dimension_numbers"]
    table, vector = values[side], values[1 - side]
    if not isinstance(table, Table) or isinstance(vector, Table | _Pending) or batch[0] or not contracted[0]:
        return None
    if table.index.ndim != 2 or np.ndim(vector) != 1 or not table.index.size or (table.index < 0).any():
        return None
    index = np.moveaxis(table.index, contracted[side][0], 0)
    for rows, columns in (np.divmod(index, d), np.divmod(index, d)[::-1]):  # The matrix is symmetric.
        if (rows == rows[:, :1]).all() and (columns == columns[0]).all():
            return _Pending(vector, rows[:, 0], columns[0], 1)
    return None


def with_forms(jaxpr: Jaxpr, inputs: Sequence[Any], fetch: Fetch, form: Callable[[Array], Array]) -> list[Any]:
    """As `with_entries`. `form` is given each `a` and `b`, stacked, and supplies `a @ matrix @ b`."""
    table = table_for(jaxpr)
    d, dtype = len(table.index), jaxpr.invars[-1].aval.dtype  # type: ignore[attr-defined]

    def placed(values: Any, places: np.ndarray) -> Array:
        values = jnp.broadcast_to(jnp.asarray(values, dtype), places.shape)
        if (np.diff(places) == 1).all():  # Far cheaper than a scatter.
            return jnp.pad(values, (places[0], d - 1 - places[-1]))
        return jnp.zeros(d, dtype).at[places].add(values)

    def finished(pending: _Pending, last: Any) -> Array:
        return form(jnp.stack([placed(pending.vector, pending.rows), placed(pending.weights * last, pending.columns)]))

    def worked_out(value: Any) -> Any:
        if not isinstance(value, _Pending):
            return value
        return value.weights * (value.vector @ fetch(table.index[np.ix_(value.rows, value.columns)]))

    def rule(operation: Operation, *values: Any) -> Sequence[Any]:
        name, pending = operation.name, [value for value in values if isinstance(value, _Pending)]
        others = [value for value in values if not isinstance(value, _Pending | Table)]
        if all(getattr(aval, "dtype", None) == dtype for aval in operation.inputs + operation.outputs):
            if name == "dot_general" and (started := _pending(operation, values, d)):
                return [started]
            if len(pending) == 1 and len(others) == len(values) - 1:
                if name == "mul" and operation.outputs[0].shape == pending[0].columns.shape:
                    return [dataclasses.replace(pending[0], weights=pending[0].weights * others[0])]
                if name in ("dot_general", "reduce_sum") and not operation.outputs[0].shape:
                    return [finished(pending[0], others[0] if others else 1)]
        return entry_rule(fetch, operation, *map(worked_out, values))

    return [dense(fetch, worked_out(output)) for output in walk(jaxpr, [*inputs, table], rule)]
