"""Reads a user's function, afresh at each solve, into a program and the numbers that it runs on."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxpde._tracing.choice import is_choice
from jaxpde._tracing.compiling import usual_rules
from jaxpde._tracing.derivatives import with_forward_mode
from jaxpde._tracing.entries import with_entries
from jaxpde._tracing.forms import with_forms
from jaxpde._tracing.recipe import recipe
from jaxpde._tracing.regularity import Regularity, regularities
from jaxpde._tracing.traced import Program, Traced
from jaxpde._tracing.walk import Operation, operations, walk

# These powers stay in the program, since XLA computes them many times faster if it knows them.
_EXPONENTS = (0.5, 2.0)
# Forms are worth keeping apart from a matrix's entries if it has at least so many rows for each, and two more.
_ROWS_PER_FORM = 4
# From which entries of a matrix are read, and its dtype: their description, their shape, and how to fetch some.
Packing = Callable[[np.ndarray, Any], tuple[Any, jax.ShapeDtypeStruct, Callable[..., Any]]]


class Reading(Traced):
    """Two readings share compiled code if they differ only in `constants`, which hold every real number.

    Attributes:
        regularities: In each argument.
        jumps: For each constant, whether the function can jump as it changes.
        packed: What `packing` made of the last argument.
        forms: If all that it reads of that matrix is the diagonal and a few forms `a @ matrix @ b`, whose vectors
            depend on the first two arguments alone: the function of those, which returns the vectors and its result.
        talks: Whether it called `jax.debug`. Those calls are left out.
    """

    regularities: tuple[Regularity, ...] = eqx.field(static=True)
    jumps: tuple[bool, ...] = eqx.field(static=True)
    packed: Any = eqx.field(static=True)
    forms: Traced | None
    talks: bool = eqx.field(static=True)

    @property
    def regularity(self) -> Regularity:
        return max(self.regularities)


@usual_rules()
def read(function: Any, *shapes: Any, shape: tuple[int, ...] | None = None, packing: Packing | None = None) -> Reading:
    """The arguments have `shapes`. The result gets the dtype of the last, and `shape` if that is given.

    A named tuple is left as it is. With `packing`, the last argument is a matrix that is read sparingly.
    """
    if isinstance(function, Reading) and (function.packed or _alike(function.shapes, shapes)):
        return function
    arrays, rest = eqx.partition(function, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def call(leaves: list[Any], *arguments: Any) -> Any:
        result = eqx.combine(jax.tree.unflatten(structure, leaves), rest)(*arguments)
        if hasattr(result, "_fields"):
            return result
        result = jnp.asarray(result).astype(shapes[-1].dtype)
        return result if shape is None else result.reshape(shape)

    try:  # A module's arrays are kept unknown, so that their values cannot shape the program.
        return _read(call, leaves, shapes, packing)
    except jax.errors.UnexpectedTracerError:  # But a rule for a derivative that closes over them outlives their trace.
        return _read(lambda _, *arguments: call(leaves, *arguments), [], shapes, packing)


def _alike(some: Sequence[Any], others: Sequence[Any]) -> bool:
    return [(a.shape, a.dtype) for a in some] == [(a.shape, a.dtype) for a in others]


def _read(function: Callable[..., Any], leaves: list[Any], shapes: Sequence[Any], packing: Packing | None) -> Reading:
    raw, outputs = jax.make_jaxpr(function, return_shape=True)(leaves, *shapes)
    levels = regularities(raw.jaxpr, raw.consts, len(leaves))
    # Constants that are being traced may carry a derivative, so they stay apart, as the leaves do.
    given = [*raw.consts, *leaves]
    live = [i for i, a in enumerate(given) if i >= len(raw.consts) or isinstance(a, jax.core.Tracer) or is_choice(a)]

    def retraced(run: Callable[..., Any], *shapes: Any) -> ClosedJaxpr:
        def call(values: list[Any], *arguments: Any) -> Any:
            return run(list((dict(enumerate(given)) | dict(zip(live, values, strict=True))).values()), *arguments)

        return jax.make_jaxpr(call)([given[i] for i in live], *shapes)

    flat, packed = retraced(lambda given, *arguments: walk(raw.jaxpr, [*given, *arguments], _plainly), *shapes), None
    forms = None
    if packing is not None:
        forms = _in_forms(flat, packing, [given[i] for i in live])
        flat, packed = _packed(flat, packing)
    jaxpr, numbers = _lifted(flat, len(live))
    return Reading(
        constants=[*(given[i] for i in live), *numbers],
        program=Program(jaxpr, jax.tree.structure(outputs), recipe(jaxpr)),
        regularities=tuple(levels[len(given) :]),
        jumps=(*(levels[i] == Regularity.JUMPS and not is_choice(given[i]) for i in live), *[False] * len(numbers)),
        packed=packed,
        forms=forms,
        talks=any(map(_talks, operations(raw.jaxpr))),
    )


def _talks(operation: Operation) -> bool:
    return operation.name in ("debug_callback", "debug_print")


def _plainly(operation: Operation, *values: Any) -> Sequence[Any]:
    """A solve calls a function at millions of points, and under `vmap` JAX compiles a print for each."""
    return [] if _talks(operation) else with_forward_mode(operation, *values)


def entries_read(function: Traced) -> tuple[int, ...]:
    """Those of its last argument, which may be too many."""
    return tuple(map(int, np.flatnonzero(_seen(jax.make_jaxpr(function)(*function.shapes)))))


def _seen(closed: ClosedJaxpr) -> np.ndarray:
    *others, matrix = closed.in_avals
    seen = np.zeros(matrix.shape, bool)

    def survey(*inputs: Any) -> None:
        def record(index: np.ndarray) -> Any:
            seen.flat[index[index >= 0]] = True
            return jax.lax.broadcast(inputs[-1], index.shape)

        with_entries(closed.jaxpr, [*closed.consts, *inputs[:-1]], record)

    jax.make_jaxpr(survey)(*others, jax.ShapeDtypeStruct((), matrix.dtype))
    return seen


def _packed(closed: ClosedJaxpr, packing: Packing) -> tuple[ClosedJaxpr, Any]:
    def run(*inputs: Any) -> list[Any]:
        return with_entries(closed.jaxpr, [*closed.consts, *inputs[:-1]], functools.partial(fetch, inputs[-1]))

    *others, matrix = closed.in_avals
    packed, shape, fetch = packing(_seen(closed), matrix.dtype)
    return jax.make_jaxpr(run)(*others, shape), packed


def _in_forms(closed: ClosedJaxpr, packing: Packing, parameters: list[Any]) -> Traced | None:
    *others, matrix = closed.in_avals
    d, crossed, pairs = matrix.shape[0], [], []
    most, (_, diagonal, fetch) = d // _ROWS_PER_FORM - 2, packing(np.zeros(matrix.shape, bool), matrix.dtype)
    if most < 1 or any(map(is_choice, parameters)):
        return None
    if not any(operation.name == "dot_general" for operation in operations(closed.jaxpr)):
        return None

    def run(*inputs: Any) -> tuple[Any, Any]:
        def entries(index: np.ndarray) -> Any:
            crossed.append((index[index >= 0] % (d + 1)).any())
            return fetch(inputs[-2], index)

        def form(pair: Any) -> Any:
            pairs.append(pair)
            return inputs[-1][min(len(pairs), len(inputs[-1])) - 1]

        pairs.clear()
        (result,) = with_forms(closed.jaxpr, [*closed.consts, *inputs[:-2]], entries, form)
        return jnp.array(pairs), result

    def traced(count: int) -> ClosedJaxpr:
        return jax.make_jaxpr(run)(*others, diagonal, jax.ShapeDtypeStruct((count,), matrix.dtype))

    traced(1)
    if any(crossed) or not 0 < len(pairs) <= most:
        return None
    jaxpr, numbers = _lifted(traced(len(pairs)), len(parameters))
    found = Traced([*parameters, *numbers], Program(jaxpr, jax.tree.structure((0, 0)), recipe(jaxpr)))
    return None if found.depends_on(range(2, len(found.shapes))) else found


def _lifted(closed: ClosedJaxpr, parameters: int) -> tuple[Jaxpr, list[Any]]:
    """Its first inputs, its constants and its real literals all become constants. The values of the last two."""
    jaxpr, numbers = closed.jaxpr, [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
    constants = [*jaxpr.invars[:parameters], *jaxpr.constvars]

    def lift(atom: Any, exponent: bool = False) -> Any:
        if not isinstance(atom, Literal) or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):  # type: ignore[attr-defined]
            return atom
        if exponent and np.asarray(atom.val).item() in _EXPONENTS:
            return atom
        constants.append(Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return constants[-1]

    equations = [
        e.replace(invars=[lift(atom, e.primitive.name == "pow" and i == 1) for i, atom in enumerate(e.invars)])
        for e in jaxpr.eqns
    ]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    return jaxpr.replace(
        constvars=constants, invars=jaxpr.invars[parameters:], outvars=outputs, eqns=equations
    ), numbers
