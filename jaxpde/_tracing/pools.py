"""The sums and maxima over coordinates that a function of the state takes, such as a basket or a best of several.

The trace is walked with each array replaced by a table of the one coordinate that each of its elements depends on.
An operation that is not known here mixes them, so a pool can be missed, but never made up.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpde._tracing.traced import Traced
from jaxpde._tracing.walk import MOVES, Operation, Rule, operations, walk

_AFFINE = frozenset({"add", "add_any", "convert_element_type", "neg", "sub"})
_SMOOTH = frozenset(
    {"asinh", "atan", "cos", "cosh", "div", "erf", "erfc", "exp", "exp2", "expm1", "integer_pow", "log", "log1p"}
    | {"log2", "logistic", "mul", "polynomial", "sin", "sinh", "square", "tanh"}
)
_ROUGH = frozenset(
    {"abs", "and", "clamp", "custom_jvp_call", "eq", "ge", "gt", "le", "lt", "max", "min", "ne", "not", "or", "pow"}
    | {"rsqrt", "sign", "sqrt"}
)
# A product of indicators is their minimum.
_KINDS: dict[str, Any] = {"reduce_sum": "sum", "dot_general": "sum", "reduce_max": "max", "reduce_or": "max"}
_KINDS |= dict.fromkeys(("reduce_min", "reduce_and", "reduce_prod"), "min")
_KNOWN = _AFFINE | _SMOOTH | _ROUGH | MOVES | {*_KINDS, "is_finite", "jit", "select_n", "stop_gradient"}
NO_OWNER = -1
_MOST_BLENDED = 32


@dataclasses.dataclass(frozen=True)
class Pool:
    """The reduction that is operation number `position` of a function. Each of its terms reads one coordinate.

    Or, for a "blend", the first operation that takes a few exponents, each of which reads many.
    """

    kind: Literal["sum", "max", "min", "blend"]
    position: int
    owners: tuple[int, ...]

    def terms(self, function: Traced, x: Array) -> Array:
        found = []

        def tap(position: int, operation: Operation, *values: Any) -> Sequence[Any]:
            if position == self.position:
                found.append(jnp.multiply(*values) if operation.name == "dot_general" else values[0])
            return operation.apply(*values)

        function.rewritten(_numbered(tap), x)
        return jnp.ravel(found[0]).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class _Owned:
    """`owners` is None once coordinates are mixed. `grade` is 0 if affine, 1 if smooth, and 2 if perhaps not."""

    owners: np.ndarray | None
    grade: int = 0


def _elementwise(operation: Operation, values: Sequence[Any], shape: tuple[int, ...]) -> _Owned:
    name, moving = operation.name, [value for value in values if isinstance(value, _Owned)]
    tables = np.stack([np.broadcast_to(value.owners, shape) for value in moving])  # type: ignore[arg-type]
    owners = tables.max(axis=0)
    if ((tables != owners) & (tables != NO_OWNER)).any():
        return _Owned(None)
    scaled = len(moving) == 1 and (name in ("mul", "dot_general") or (name == "div" and values[0] is moving[0]))
    affine = scaled or name in _AFFINE or name == "select_n"
    return _Owned(owners, max(2 if name in _ROUGH else 0 if affine else 1, *(value.grade for value in moving)))


def _walk_body(call: Operation, values: Sequence[Any], rule: Rule) -> list[Any]:
    body = call.params["call_jaxpr"]
    return walk(body.jaxpr, [*body.consts, *values], rule)


def _numbered(visit: Callable[..., Sequence[Any]]) -> Rule:
    """The rule that gives `visit` each operation's position first.

    A `custom_jvp` can hide a pool, as `logsumexp` does in newer versions of JAX, so its body is visited too; unless
    that has an unknown operation, which may have no derivative. The results still come from the call itself.
    """
    counter = itertools.count()

    def rule(operation: Operation, *values: Any) -> Sequence[Any]:
        body = operation.params["call_jaxpr"].jaxpr if operation.name == "custom_jvp_call" else None
        if body and all(inner.name in _KNOWN for inner in operations(body)) and not pointwise(operation):
            _walk_body(operation, values, rule)
        return visit(next(counter), operation, *values)

    return rule


def pointwise(operation: Operation) -> bool:
    """Whether each element of the result reads only the operands' elements at its own place."""
    if operation.name == "custom_jvp_call":
        inputs = [_Owned(np.arange(aval.size).reshape(aval.shape)) for aval in operation.inputs]
        owners = getattr(_walk_body(operation, inputs, _follow)[0], "owners", None)
        return owners is not None and np.array_equal(owners.ravel(), np.arange(owners.size))
    return operation.name in _AFFINE | _SMOOTH | _ROUGH | {"select_n"}


def _follow(operation: Operation, *values: Any) -> Sequence[Any]:
    moving, count = [value for value in values if isinstance(value, _Owned)], len(operation.outputs)
    if not moving:
        return [None] * count
    if count != 1 or any(value.owners is None for value in moving):
        return [_Owned(None)] * count
    if operation.name in MOVES:
        pairs = zip(values, operation.inputs, strict=True)
        tables = [v.owners if isinstance(v, _Owned) else np.full(aval.shape, NO_OWNER, np.int32) for v, aval in pairs]
        return [_Owned(operation.move(*tables), max(value.grade for value in moving))]
    return [_elementwise(operation, values, operation.outputs[0].shape) if pointwise(operation) else _Owned(None)]


def pools_of(function: Traced, smooth: bool) -> list[Pool]:
    """A sum counts if its terms are smooth and not affine. They are smooth if the caller knows that all of it is."""
    pools: list[Pool] = []

    def visit(position: int, operation: Operation, *values: Any) -> Sequence[Any]:
        kind = _KINDS.get(operation.name)
        moving = [value for value in values if isinstance(value, _Owned)]
        if kind and moving and all(value.owners is not None for value in moving) and not operation.outputs[0].shape:
            product = operation.name == "dot_general" and len(operation.inputs[0].shape) == 1
            terms = _elementwise(operation, values, operation.inputs[0].shape) if product else moving[0]
            wanted = terms.grade == 2 if operation.name == "reduce_prod" else True
            if kind == "sum":
                wanted = (product or len(values) == 1) and (terms.grade == 1 or (terms.grade == 2 and smooth))
            owners = [] if terms.owners is None else terms.owners.ravel().tolist()
            read = [owner for owner in owners if owner != NO_OWNER]
            if wanted and len(set(read)) > 1 and (kind == "sum" or len(set(read)) == len(read)):
                pools.append(Pool(kind, position, tuple(owners)))
        # In a smooth function, a maximum is the shift that keeps a sum of exponentials finite.
        blends = smooth and operation.name in ("reduce_max", "exp") and all(pool.kind != "blend" for pool in pools)
        if blends and moving and moving[0].owners is None and 1 < operation.inputs[0].size <= _MOST_BLENDED:
            pools.append(Pool("blend", position, ()))
        return _follow(operation, *values)

    state = _Owned(np.arange(function.shapes[0].size, dtype=np.int32))
    walk(function.program.jaxpr, [*[None] * len(function.constants), state], _numbered(visit))
    return pools
