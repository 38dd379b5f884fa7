"""A user's function, traced once, with everything that it closes over made explicit."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array


class Regularity(enum.IntEnum):
    """The worst that a function's operations allow. `where(x > 0, x, 0)` counts as a jump."""

    SMOOTH = 0
    KINKS = 1
    JUMPS = 2


_KINKS = frozenset({"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort", "top_k"})
_JUMPS = frozenset({"argmax", "argmin", "ceil", "floor", "ge", "gt", "le", "lt", "rem", "round", "sign"})
# Smooth, though written with `max` and `abs` against overflow.
_SMOOTH_CALLS = frozenset({"logaddexp", "logaddexp2", "softplus", "log_sigmoid"})


class Traced(eqx.Module):
    """Its leaves are all arrays, so it passes through `jax.jit`, and `stop_gradient` reaches closures."""

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)

    def __init__(self, function: Callable[..., Array], dtype: Any, *shapes: tuple[int, ...]) -> None:
        arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        closed = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values)).astype(dtype))(*arguments)
        self.constants = [jnp.asarray(constant) for constant in closed.consts]
        self.jaxpr = closed.jaxpr

    def __call__(self, *arguments: Any) -> Array:
        variables: list[Any] = self.jaxpr.invars
        typed = [jnp.asarray(x, v.aval.dtype) for x, v in zip(arguments, variables, strict=True)]
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *typed)[0]

    def regularity(self, *arguments: int) -> Regularity:
        """Regularity in the arguments at these positions."""
        return _regularity(self.jaxpr, [self.jaxpr.invars[i] for i in arguments])

    def reads(self, argument: int) -> bool:
        """Whether the argument at this position is used at all."""
        variable = self.jaxpr.invars[argument]
        return any(v is variable for v in (*self.jaxpr.outvars, *(v for e in self.jaxpr.eqns for v in e.invars)))

    def depends_on(self, arguments: Sequence[int]) -> set[int]:
        """Those of these arguments that the result may depend on."""
        return _sources(self.jaxpr, arguments)[0]

    def slopes_read(self, arguments: Sequence[int]) -> list[set[int]]:
        """The same for the derivative in each of them."""
        shapes: list[Any] = [variable.aval for variable in self.jaxpr.invars]
        return _sources(jax.make_jaxpr(jax.grad(self, tuple(arguments)))(*shapes).jaxpr, arguments)

    def uses(self, primitive: str) -> bool:
        return _uses(self.jaxpr, primitive)

    def jumps_in_constants(self) -> list[bool]:
        return [_regularity(self.jaxpr, [variable]) == Regularity.JUMPS for variable in self.jaxpr.constvars]


def frozen(tree: Any) -> Any:
    """`stop_gradient` on every array of a pytree."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def finite(array: Array) -> Array:
    """Zero in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)


def refuse_derivative(array: Array, reason: str) -> Array:
    """The array itself; but differentiating through it raises, where autodiff would give a wrong number."""

    @jax.custom_jvp
    def identity(array: Array) -> Array:
        return array

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    return identity(array)


def refuse_second_derivative(tree: Any, reason: str) -> Any:
    """The pytree itself, whose arrays can be differentiated once only."""

    @jax.custom_jvp
    def identity(array: Array) -> Array:
        return array

    @identity.defjvp
    def once(primals: Any, tangents: Any) -> tuple[Array, Array]:
        return refuse_derivative(primals[0], reason), tangents[0]

    return jax.tree.map(lambda leaf: identity(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def _sources(jaxpr: Jaxpr, arguments: Sequence[int]) -> list[set[int]]:
    """An operation's outputs are taken to depend on all its inputs, so a set can be too large but never too small."""
    sources: dict[Any, set[int]] = {jaxpr.invars[i]: {i} for i in arguments}

    def of(*variables: Any) -> set[int]:
        return set().union(*(sources.get(v, ()) for v in variables if not isinstance(v, Literal)))

    for equation in jaxpr.eqns:
        sources.update(dict.fromkeys(equation.outvars, of(*equation.invars)))
    return [of(variable) for variable in jaxpr.outvars]


def _regularity(jaxpr: Jaxpr, sources: Sequence[Any]) -> Regularity:
    level = dict.fromkeys(sources, Regularity.SMOOTH)
    positive = set()  # Sums of exponentials: `logsumexp` takes the `abs` of one.
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        on_positive = any(not isinstance(v, Literal) and v in positive for v in equation.invars)
        if name == "exp" or (name == "reduce_sum" and on_positive):
            positive.update(equation.outvars)
        live = [i for i, v in enumerate(equation.invars) if not isinstance(v, Literal) and v in level]
        if not live or name == "stop_gradient":  # `logsumexp` hides its harmless `max` behind one.
            continue
        found = [level[equation.invars[i]] for i in live]
        output: Any = equation.outvars[0].aval if equation.outvars else None
        if name in _JUMPS or (name == "convert_element_type" and jnp.issubdtype(output.dtype, jnp.integer)):
            found.append(Regularity.JUMPS)
        elif name in _KINKS and not (name == "abs" and on_positive):
            found.append(Regularity.KINKS)
        elif equation.params.get("name") not in _SMOOTH_CALLS:
            for inner in inner_jaxprs(equation.params):
                aligned = name not in ("scan", "while") and len(inner.invars) == len(equation.invars)
                found.append(_regularity(inner, [inner.invars[i] for i in live] if aligned else inner.invars))
        level.update(dict.fromkeys(equation.outvars, max(found)))
    return max(
        (level[v] for v in jaxpr.outvars if not isinstance(v, Literal) and v in level),
        default=Regularity.SMOOTH,
    )


def _uses(jaxpr: Jaxpr, primitive: str) -> bool:
    return any(
        equation.primitive.name == primitive or any(_uses(inner, primitive) for inner in inner_jaxprs(equation.params))
        for equation in jaxpr.eqns
    )


def inner_jaxprs(parameters: dict[str, Any]) -> list[Jaxpr]:
    values = [item for value in parameters.values() for item in (value if isinstance(value, tuple) else [value])]
    return [inner for value in values if isinstance(inner := getattr(value, "jaxpr", value), Jaxpr)]
