"""The one interpreter of jaxprs. Each analysis or rewriting is a rule for one operation."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive


def _spread(array: np.ndarray, axes: Sequence[int], shape: tuple[int, ...]) -> np.ndarray:
    sizes = dict(zip(axes, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _sliced(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


# What indices and masks are made with. NumPy gives the same bits, and XLA would compile a program for each.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "broadcast_in_dim": lambda array, shape, broadcast_dimensions, **_: _spread(array, broadcast_dimensions, shape),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "eq": np.equal,
    "iota": lambda shape, dimension, **_: _spread(np.arange(shape[dimension]), [dimension], shape),
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "slice": _sliced,
    "squeeze": lambda array, dimensions: np.squeeze(array, tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda array, permutation: np.transpose(array, permutation),
}
# Each element of their output is an element of their first operand; of any, for the last two.
MOVES = frozenset(
    {"broadcast_in_dim", "copy", "reshape", "rev", "slice", "squeeze", "transpose", "concatenate", "stack"}
)
SUMS = frozenset({"add", "add_any", "sub", "reduce_sum"})
LINEAR = SUMS | MOVES | {"convert_element_type", "dynamic_slice", "gather", "neg", "pad"}


class Operation(NamedTuple):
    """One equation, and the jaxpr that holds it."""

    equation: JaxprEqn
    jaxpr: Jaxpr

    @property
    def primitive(self) -> Primitive:
        return self.equation.primitive

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def inputs(self) -> list[Any]:
        """Their shapes and dtypes."""
        return [variable.aval for variable in self.equation.invars]

    @property
    def outputs(self) -> list[Any]:
        return [variable.aval for variable in self.equation.outvars]

    def apply(self, *values: Any) -> list[Any]:
        """Through `eval_jaxpr`, whose interface is steadier than that of primitives."""
        equation = self.equation
        bound = {v: x for v, x in zip(equation.invars, values, strict=True) if not isinstance(v, Literal)}
        single = self.jaxpr.replace(constvars=[], invars=list(bound), outvars=equation.outvars, eqns=[equation])
        return jax.core.eval_jaxpr(single, [], *bound.values())

    def fold(self, *values: Any) -> list[Any]:
        """The outputs of known operands as known arrays, even under `jit`."""
        if self.name in _IN_NUMPY and all(isinstance(aval.dtype, np.dtype) for aval in self.inputs):
            with np.errstate(all="ignore"):
                return [np.array(_IN_NUMPY[self.name](*map(np.asarray, values), **self.params), self.outputs[0].dtype)]
        with jax.ensure_compile_time_eval():
            return self.apply(*values)

    def move(self, *tables: Any, **changes: Any) -> np.ndarray:
        """What an operation that only moves elements does to these integers, in place of its data."""
        if self.name in _IN_NUMPY:
            return np.asarray(_IN_NUMPY[self.name](*tables, **self.params))
        with jax.ensure_compile_time_eval():
            return np.asarray(self.primitive.bind(*tables, **(self.params | changes)))


# From an operation and its operands, its outputs.
Rule = Callable[..., Sequence[Any]]


def inputs_of(jaxpr: Jaxpr) -> list[Any]:
    """Constants and then arguments. Versions of JAX differ on where the one list ends and the other begins."""
    return [*jaxpr.constvars, *jaxpr.invars]


def _as_slices(equation: JaxprEqn) -> Jaxpr:
    """`jnp.split`, and `s, v = x` in newer versions of JAX, as one operation for each result."""
    whole: Any = equation.invars[0].aval
    axis, sizes = equation.params["axis"], equation.params.get("sizes")

    def pieces(array: Any) -> list[Any]:
        if sizes is None:
            return [jax.lax.index_in_dim(array, i, axis, keepdims=False) for i in range(whole.shape[axis])]
        ends = itertools.pairwise([0, *itertools.accumulate(map(int, sizes))])
        return [jax.lax.slice_in_dim(array, start, end, axis=axis) for start, end in ends]

    return jax.make_jaxpr(pieces)(jax.ShapeDtypeStruct(whole.shape, whole.dtype, weak_type=whole.weak_type)).jaxpr


def walk(jaxpr: Jaxpr, inputs: Sequence[Any], rule: Rule, *, enter: bool = True) -> list[Any]:
    """The outputs, from the constants and then the arguments.

    Unless told not to, it enters calls of `jit`, and takes the pieces of an array that is cut up one at a time.
    """
    scope = dict(zip(inputs_of(jaxpr), inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else scope[variable]

    for equation in jaxpr.eqns:
        values = [read(variable) for variable in equation.invars]
        if enter and equation.primitive.name == "jit":
            outputs: Any = walk(equation.params["jaxpr"].jaxpr, [*equation.params["jaxpr"].consts, *values], rule)
        elif enter and equation.primitive.name in ("split", "unstack"):
            outputs = walk(_as_slices(equation), values, rule)
        else:
            outputs = rule(Operation(equation, jaxpr), *values)
        scope.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def rewritten(function: Callable[..., Any], rule: Rule) -> Callable[..., Any]:
    """The function of arrays, with `rule` in place of each of its operations."""

    def call(*arguments: Any) -> Any:
        # A new lambda, or `make_jaxpr` would answer from its own cache.
        closed, shapes = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)
        outputs = walk(closed.jaxpr, [*closed.consts, *jax.tree.leaves(arguments)], rule)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def operations(jaxpr: Jaxpr) -> Iterator[Operation]:
    """All of them, those inside calls, branches and loops too."""
    for equation in jaxpr.eqns:
        yield Operation(equation, jaxpr)
        for value in jax.tree.leaves(equation.params):
            if isinstance(inner := getattr(value, "jaxpr", value), Jaxpr):
                yield from operations(inner)
