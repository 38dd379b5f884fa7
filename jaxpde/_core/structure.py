"""Which entries of gamma a generator reads, found from its trace.

The trace is replayed with gamma replaced by a table of entry numbers. Operations that only move or mask
elements act on the table. Any other operation reads every entry that reaches it. So the set can be too
large, which costs time, but never too small.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from jaxpde._core import extremes
from jaxpde._core.checks import point_shapes
from jaxpde._core.folding import apply_equation, fold, moved
from jaxpde._core.pattern import Pattern, total

# Their first operand is data, and the others say where it goes.
_MOVES = frozenset(
    {"broadcast_in_dim", "copy", "dynamic_slice", "gather", "reshape", "rev", "slice", "squeeze", "transpose"}
)


@dataclasses.dataclass(frozen=True)
class _Table:
    """An array whose elements are `gamma.flat[index]`, or zero where `index` is -1."""

    index: np.ndarray


def _known(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer | _Table)


def _on_arrays(jaxpr: Jaxpr, equation: JaxprEqn, values: Sequence[Any]) -> list[Any]:
    name = equation.primitive.name
    if all(map(_known, values)) and not equation.effects and name != "platform_index":
        return fold(jaxpr, equation, values)  # Masks and indices must be known when they meet a table.
    output: Any = equation.outvars[0].aval if equation.outvars else None
    if name == "jit":
        return _Replay(jnp.asarray).run(equation.params["jaxpr"].jaxpr, equation.params["jaxpr"].consts, values)
    if name == "reduce_sum" and not output.shape:
        return [total(values[0]).astype(output.dtype)]
    if name in ("reduce_max", "reduce_min") and jnp.issubdtype(output.dtype, jnp.floating):
        return [extremes.over_axes(values[0], tuple(equation.params["axes"]), name == "reduce_max")]
    if name in ("max", "min") and jnp.issubdtype(output.dtype, jnp.floating):
        a, b = (jnp.asarray(value, output.dtype) for value in values)
        return [extremes.of_two(a, b, name == "max")]
    if name == "dot_general" and not output.shape and values[0].ndim == 1:
        return [total(values[0] * values[1]).astype(output.dtype)]
    return apply_equation(jaxpr, equation, values)


class _Replay:
    def __init__(self, fetch: Callable[[np.ndarray], Array]) -> None:
        self.fetch = fetch

    def dense(self, value: Any) -> Any:
        if not isinstance(value, _Table):
            return value
        values = self.fetch(value.index)
        return values if (value.index >= 0).all() else jnp.where(value.index >= 0, values, 0)

    def run(self, jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else scope[variable]

        for equation in jaxpr.eqns:
            values = [read(variable) for variable in equation.invars]
            outputs = self.on_table(equation, values) if any(isinstance(v, _Table) for v in values) else None
            if outputs is None:
                outputs = _on_arrays(jaxpr, equation, [self.dense(value) for value in values])
            scope.update(zip(equation.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def on_table(self, equation: JaxprEqn, values: list[Any]) -> list[Any] | None:
        """The outputs of an equation that has a table among its operands, or None if there is no rule."""
        name, parameters = equation.primitive.name, equation.params
        first, *rest = values
        if name == "jit":
            return self.run(parameters["jaxpr"].jaxpr, parameters["jaxpr"].consts, values)
        if name == "cond" and None in (parameters.get("branches_platforms") or ()):
            # `jnp.diagonal` has one branch for each platform, and they agree.
            branch = parameters["branches"][parameters["branches_platforms"].index(None)]
            return self.run(branch.jaxpr, branch.consts, rest)
        if name in _MOVES and isinstance(first, _Table) and all(map(_known, rest)):
            index = moved(equation, [first.index.astype(np.float32)], *rest)
            return [_Table(np.array(index, int))] if np.isfinite(index).all() else None
        if name == "select_n" and _known(first):
            if all(isinstance(case, _Table) or (_known(case) and not np.asarray(case).any()) for case in rest):
                cases = [case.index if isinstance(case, _Table) else np.array(-1) for case in rest]
                return [_Table(np.choose(np.asarray(first, int), cases))]
        elif name == "mul":
            table, factor = values if isinstance(first, _Table) else values[::-1]
            if _known(factor) and table.index.shape == equation.outvars[0].aval.shape:  # type: ignore[attr-defined]
                kept = _Table(np.where(np.asarray(factor) != 0, table.index, -1))
                return [jax.lax.mul(self.dense(kept), factor).astype(equation.outvars[0].aval.dtype)]  # type: ignore[attr-defined]
        elif name == "reduce_sum" and len(parameters["axes"]) == first.index.ndim:
            return [total(self.fetch(first.index[first.index >= 0]))]
        return None


def _evaluate(closed: Any, point: Sequence[Array], d: int, fetch: Callable[[np.ndarray], Array]) -> Array:
    replay = _Replay(fetch)
    (output,) = replay.run(closed.jaxpr, closed.consts, [*point, _Table(np.arange(d * d).reshape(d, d))])
    return jnp.asarray(replay.dense(output))


def compress(generator: Callable[..., Array], d: int, dtype: Any) -> tuple[Pattern, Callable[..., Array]]:
    """The entries that `generator` reads, and the same function of `(t, x, y, z, entries)`."""
    shapes = point_shapes(d, dtype)
    closed = jax.make_jaxpr(generator)(*shapes)
    seen = np.zeros(d * d, bool)

    def survey(t: Array, *point: Array) -> Array:
        def record(index: np.ndarray) -> Array:
            seen[index[index >= 0]] = True
            return jnp.broadcast_to(t, index.shape)

        return _evaluate(closed, (t, *point), d, record)

    jax.eval_shape(survey, *shapes[:4])
    read = seen.reshape(d, d)
    pattern = Pattern(d, tuple((int(i), int(j)) for i, j in np.argwhere(np.triu(read | read.T, 1))))

    def compact(t: Array, x: Array, y: Array, z: Array, entries: Array) -> Array:
        def fetch(index: np.ndarray) -> Array:
            position = np.maximum(pattern.position.ravel()[index], 0)
            flat = position.ravel()
            if flat.size and (np.diff(flat) == 1).all():  # A slice is far cheaper than a gather.
                return entries[int(flat[0]) : int(flat[-1]) + 1].reshape(position.shape)
            return entries[position]

        return _evaluate(closed, (t, x, y, z), d, fetch)

    return pattern, compact
