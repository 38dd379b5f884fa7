"""A trace as plain data. Two traces with equal recipes are the same program, and a recipe can be pickled.

Whatever is not understood is equal to nothing else.
"""

import dataclasses
import functools
import gc
import io
import pickle
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from jaxpde._tracing.walk import Operation, inputs_of, walk

# Rules for derivatives are followed to this order: a gradient through a Hessian is the most that a solve takes.
_ORDER = 3


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """It is unpickled as `make(*parts)`. `identity` is compared, and not pickled."""

    make: Callable[..., Any]
    parts: tuple[Any, ...]
    identity: Any = None

    def __eq__(self, other: Any) -> bool:
        """`identity` comes first, since parts that are not understood may not be comparable."""
        alike = isinstance(other, _Recipe) and (self.identity, self.make) == (other.identity, other.make)
        return alike and self.parts == other.parts

    def __reduce__(self) -> tuple[Any, ...]:
        return self.make, self.parts


class _Slot(int):
    """A variable, by the order in which it was made."""


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """JAX shares one object for each type of array, and its own unpickling would overwrite that."""
        is_type = isinstance(value, jax.core.ShapedArray)
        return (type(value), (value.shape, value.dtype, value.weak_type)) if is_type else NotImplemented


def pickled(jaxpr: Jaxpr) -> _Recipe:
    _Pickler(stream := io.BytesIO()).dump(recipe(jaxpr))
    return _Recipe(pickle.loads, (stream.getvalue(),))


def recipe(jaxpr: Jaxpr, order: int = _ORDER) -> _Recipe:
    """Everything but the values of its constants."""
    inputs = [variable.aval for variable in inputs_of(jaxpr)]
    types, lines = list(inputs), []

    def operands(values: Any, avals: list[Any]) -> tuple[Any, ...]:
        return tuple(v if isinstance(v, _Slot) else _of_array(v, a.dtype) for v, a in zip(values, avals, strict=True))

    def record(operation: Operation, *values: Any) -> list[_Slot]:
        lines.append((_of_operation(operation, order), operands(values, operation.inputs)))
        types.extend(operation.outputs)
        return [_Slot(i) for i in range(len(types) - len(operation.outputs), len(types))]

    outputs = walk(jaxpr, [_Slot(i) for i in range(len(inputs))], record)
    shapes = tuple((a.shape, a.dtype, a.weak_type) for a in inputs)  # type: ignore[attr-defined]
    results = operands(outputs, [variable.aval for variable in jaxpr.outvars])
    return _Recipe(_jaxpr, (shapes, len(jaxpr.constvars), tuple(lines), results), tuple(types))


def _jaxpr(shapes: tuple[Any, ...], constants: int, lines: tuple[Any, ...], results: tuple[Any, ...]) -> Jaxpr:
    @jax.jit  # It keeps to itself any arrays among the operands.
    def run(*inputs: Any) -> list[Any]:
        values = list(inputs)
        for function, operands in lines:
            values += jax.tree.leaves(function(*(values[v] if isinstance(v, _Slot) else v for v in operands)))
        return [values[v] if isinstance(v, _Slot) else v for v in results]

    jaxpr = jax.make_jaxpr(run)(*(jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in shapes)).jaxpr
    return jaxpr.replace(constvars=jaxpr.invars[:constants], invars=jaxpr.invars[constants:])


def _of_operation(operation: Operation, order: int) -> _Recipe:
    if operation.name != "custom_jvp_call":
        return _Recipe(_bound, (operation.name, _of(sorted(operation.params.items()), order)), operation.primitive)
    # The rule is a Python function, which may read anything. So it is traced too.
    moving = [i for i, aval in enumerate(operation.inputs) if jnp.issubdtype(aval.dtype, jnp.inexact)]
    moving = [i for i in moving if i >= operation.params["num_consts"]]

    def derivative(values: list[Any], tangents: dict[int, Any]) -> Any:
        def call(changed: dict[int, Any]) -> list[Any]:
            return operation.apply(*(changed.get(i, value) for i, value in enumerate(values)))

        return jax.jvp(call, ({i: values[i] for i in moving},), (tangents,))

    rule, identity = None, None
    try:
        if order:
            closed = jax.make_jaxpr(derivative)(operation.inputs, {i: operation.inputs[i] for i in moving})
            rule = _of(closed, order - 1)
    except jax.errors.UnexpectedTracerError:
        raise
    except Exception:  # A rule may refuse an order that this solve never asks for.
        identity = object()
    return _Recipe(_with_rule, (_of(operation.params["call_jaxpr"], 0), rule, tuple(moving)), identity)


def _bound(name: str, params: list[tuple[str, Any]]) -> Callable[..., Any]:
    return functools.partial(_primitives()[name].bind, **dict(params))


@functools.cache
def _primitives() -> dict[str, Primitive]:
    """JAX has no public list of them."""
    return {found.name: found for found in gc.get_objects() if issubclass(type(found), Primitive)}


def _with_rule(body: ClosedJaxpr, rule: ClosedJaxpr | None, moving: tuple[int, ...]) -> Callable[..., Any]:
    def derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
        if rule is None:
            raise NotImplementedError("This derivative's custom rule was lost in pickling. Solve the problem again.")
        outputs = jax.core.eval_jaxpr(rule.jaxpr, rule.consts, *primals, *(tangents[i] for i in moving))
        return outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]

    function = jax.custom_jvp(lambda *values: jax.core.eval_jaxpr(body.jaxpr, body.consts, *values))
    function.defjvp(derivative)
    return function


def _of_array(value: Any, dtype: Any) -> _Recipe:
    if isinstance(value, jax.core.Tracer) or not isinstance(dtype, np.dtype):
        return _Recipe(jnp.asarray, (jnp.copy(value),), object())  # Copying raises if its trace has ended.
    return _Recipe(np.ndarray, (np.shape(value), dtype, np.asarray(value, dtype).tobytes()))


def _of(value: Any, order: int) -> _Recipe:
    if isinstance(value, ClosedJaxpr):
        return _Recipe(ClosedJaxpr, (recipe(value.jaxpr, order), _of(list(value.consts), order)))
    if isinstance(value, Jaxpr):
        return recipe(value, order)
    if isinstance(value, tuple | list):
        items = tuple(_of(item, order) for item in value)
        return _Recipe(type(value), items if hasattr(value, "_fields") else (items,))
    if isinstance(value, jax.Array | np.ndarray | jax.core.Tracer):
        return _of_array(value, value.dtype)
    return _Recipe(_itself, (value,), type(value) if isinstance(value, Hashable) else object())


def _itself(value: Any) -> Any:
    return value
