"""How smooth a function is in each of its inputs. An operation that is not known here counts as a jump."""

import enum
import functools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxpde._tracing.walk import MOVES, Operation, walk


class Regularity(enum.IntEnum):
    """The worst that a function's operations allow. `where(x > 0, x, 0)` counts as a jump."""

    SMOOTH = 0
    KINKS = 1
    JUMPS = 2


class _Kind(enum.IntEnum):
    """How a value can vanish, which decides whether its root has a kink, as in `sqrt(x**2)`, or only an edge."""

    PARAMETER = 0  # It does not depend on the arguments.
    AFFINE = 1
    POSITIVE = 2
    CROSSING = 3  # Like an affine function, it changes sign or ends where it vanishes.
    TOUCHING = 4  # It is never negative, and may be zero.
    UNKNOWN = 5


class _Fact(NamedTuple):
    """`levels` has an entry for each input that the value depends on. At a `pole` it may leap from -∞ to ∞."""

    levels: dict[int, Regularity]
    kind: _Kind
    pole: bool = False


def _names(words: str) -> frozenset[str]:
    return frozenset(words.split())


_SELECTIONS = MOVES | _names("convert_element_type dynamic_slice gather select_n split unstack")
_SUMS = _names("add add_any cumsum reduce_sum")
_LINEAR = _SELECTIONS | _SUMS | _names("dynamic_update_slice neg pad scatter scatter-add sub")
_ROOTS = _names("cbrt pow rsqrt sqrt")
# Smooth inside their domains, and not where an argument touches the end of one, as in `arccos(cos(x))`.
_ARCS = _names("acos acosh asin cholesky")
# Of a complex number, these jump across a cut.
_BRANCHING = _ROOTS | _ARCS | _names("asinh atan atanh log log1p log2")
_SATURATING = _names("atan erf erfc logistic tanh")
_SMOOTH = _LINEAR | _ROOTS | _ARCS | _names(
    "asinh atan atanh complex conj cos cosh cumlogsumexp cumprod digamma div dot_general erf erf_inv erfc exp exp2 "
    "expm1 fft igamma igammac imag integer_pow is_finite lgamma log log1p logistic mul polygamma real reduce_prod sin "
    "sinh square tan tanh triangular_solve jaxpde_later cospi fma fmuladd log2 one_minus_square polynomial sinpi"
)  # fmt: skip
_CUSPS = {("log", _Kind.TOUCHING), ("log2", _Kind.TOUCHING), ("cbrt", _Kind.AFFINE), ("cbrt", _Kind.CROSSING)}
_KINKS = _names("abs bessel_i0e bessel_i1e clamp cummax cummin max min reduce_max reduce_min sort top_k")
# Functions of JAX's that are smoother than their operations, which guard against overflow or choose a pivot.
_LIBRARY = dict.fromkeys(
    _names(
        "_det _logaddexp _logaddexp2 _ndtr _ndtri _softmax _softmax_deprecated det i0 i1 inv log_ndtr log_sigmoid "
        "log_softmax logaddexp logaddexp2 logsumexp sinc slogdet softplus solve xlog1py xlogy"
    ),
    Regularity.SMOOTH,
) | dict.fromkeys(
    _names("_quantile celu eigvalsh elu fmax fmin hard_tanh hypot interp leaky_relu norm selu svdvals"),
    Regularity.KINKS,
)
_JAX = os.path.dirname(jax.__file__)


def regularities(jaxpr: Jaxpr, constants: Sequence[Any], parameters: int) -> list[Regularity]:
    """For each constant, and then each input. The first so many inputs are parameters, and the rest arguments."""
    count = len(constants) + len(jaxpr.invars)
    kinds = [_Kind.PARAMETER if i < len(constants) + parameters else _Kind.AFFINE for i in range(count)]
    facts = [_Fact({i: Regularity.SMOOTH}, kind) for i, kind in enumerate(kinds)]
    levels = _merged(walk(jaxpr, facts, _rule, enter=False))
    return [levels.get(i, Regularity.SMOOTH) for i in range(count)]


def _merged(values: Sequence[Any], least: Regularity = Regularity.SMOOTH) -> dict[int, Regularity]:
    levels: dict[int, Regularity] = {}
    for value in values:
        for source, level in value.levels.items() if isinstance(value, _Fact) else ():
            levels[source] = max(level, least, levels.get(source, least))
    return levels


def _kind(value: Any) -> _Kind:
    return value.kind if isinstance(value, _Fact) else _Kind.PARAMETER


def _rule(operation: Operation, *values: Any) -> Sequence[Any]:
    if not any(isinstance(value, _Fact) for value in values):
        return [None] * len(operation.outputs)
    if operation.name == "stop_gradient":  # What it hides is not differentiated, but a jump is still a jump.
        return [
            _Fact({i: level for i, level in values[0].levels.items() if level == Regularity.JUMPS}, _Kind.PARAMETER)
        ]
    if (least := _in_library(operation)) is None and (outputs := _entered(operation, values)) is not None:
        return outputs
    least = _own_level(operation, values) if least is None else least
    fact = _Fact(_merged(values, least), _own_kind(operation, values), _has_pole(operation, values))
    return [fact] * len(operation.outputs)


def _has_pole(operation: Operation, values: Sequence[Any]) -> bool:
    divides = operation.name == "div" or (operation.name == "integer_pow" and operation.params["y"] < 0)
    own = operation.name == "tan" or (divides and _kind(values[-1]) == _Kind.AFFINE)
    return own or any(isinstance(value, _Fact) and value.pole for value in values)


def _in_library(operation: Operation) -> Regularity | None:
    """By the outermost such function that was running, within this trace, when the operation was made."""
    names: list[str] = []
    traceback: Any = operation.equation.source_info.traceback
    for code in traceback.raw_frames()[0] if traceback else []:
        if code.co_name.startswith("trace_to_jaxpr"):
            break
        names += [code.co_name] * code.co_filename.startswith(_JAX)
    inner = operation.params.get("jaxpr") or operation.params.get("call_jaxpr")
    if inner is not None and _JAX in (info := getattr(inner, "jaxpr", inner).debug_info).func_src_info:
        names.insert(0, info.func_name)
    if "interp" in names and len(operation.inputs) > 3:  # Its `left` and `right` make jumps.
        return Regularity.JUMPS
    return next((_LIBRARY[name] for name in reversed(names) if name in _LIBRARY), None)


def _entered(operation: Operation, values: Sequence[Any]) -> list[Any] | None:
    """The outputs of a call, a branch or a loop of fixed length; or None for any other operation."""

    def through(inner: Any, values: Sequence[Any]) -> list[Any]:
        return walk(getattr(inner, "jaxpr", inner), [*getattr(inner, "consts", ()), *values], _rule, enter=False)

    name, params = operation.name, operation.params
    if name in ("jit", "checkpoint", "remat2", "closed_call", "custom_jvp_call", "custom_vjp_call"):
        return through(params.get("jaxpr") or params["call_jaxpr"], values)
    if name == "cond":
        cases = zip(*(through(branch, values[1:]) for branch in params["branches"]), strict=True)
        return [_Fact(_merged([values[0], *case]), max(map(_kind, case))) for case in cases]
    if name == "scan":  # Any input may reach any place in the body, in some round.
        outputs = through(params["jaxpr"], [_Fact(_merged(values), _Kind.UNKNOWN)] * len(values))
        return [_Fact(_merged([*values, *outputs]), _Kind.UNKNOWN)] * len(outputs)
    return None


def _own_level(operation: Operation, values: Sequence[Any]) -> Regularity:
    name, kinds, rough = operation.name, [_kind(value) for value in values], any(_merged(values).values())
    if not any(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in operation.inputs):
        return Regularity.SMOOTH  # An integer that depends on a real number has jumped already.
    if name == "convert_element_type" and not jnp.issubdtype(operation.outputs[0].dtype, jnp.inexact):
        return Regularity.JUMPS
    if name in ("eq", "ne"):  # A smooth function meets a level at isolated points; a kinked one, on whole intervals.
        return Regularity.JUMPS if rough or _Kind.PARAMETER not in kinds else Regularity.SMOOTH
    if (name == "div" and kinds[1] == _Kind.TOUCHING and rough) or (name == "rsqrt" and kinds[0] >= _Kind.TOUCHING):
        return Regularity.JUMPS
    if name in _BRANCHING and jnp.issubdtype(operation.inputs[0].dtype, jnp.complexfloating):
        return Regularity.JUMPS
    if name in _SATURATING and _has_pole(operation, values):
        return Regularity.JUMPS
    if name in _ROOTS and kinds[0] >= _Kind.TOUCHING and not _squares(operation, values):
        return Regularity.KINKS
    if name in _ARCS and kinds[0] > _Kind.AFFINE or (name, kinds[0]) in _CUSPS:
        return Regularity.KINKS
    if name in _SMOOTH or (name == "abs" and kinds[0] == _Kind.POSITIVE):
        return Regularity.SMOOTH
    return Regularity.KINKS if name in _KINKS else Regularity.JUMPS


def _squares(operation: Operation, values: Sequence[Any]) -> bool:
    name, variables = operation.name, operation.equation.invars
    if name == "pow":
        return np.isscalar(values[1]) and values[1] == 2
    if name in ("mul", "dot_general"):
        return variables[0] is variables[1] and (name == "mul" or not operation.outputs[0].shape)
    return name == "square" or (name == "integer_pow" and operation.params["y"] % 2 == 0)


def _own_kind(operation: Operation, values: Sequence[Any]) -> _Kind:
    """A parameter is taken to be in general position: not zero, unless the trace shows that it is."""
    name, kinds = operation.name, [_kind(value) for value in values]
    varying = set(kinds) - {_Kind.PARAMETER}
    if not varying:
        return _Kind.PARAMETER
    worst = max(varying)
    zero = any(np.isscalar(value) and value == 0 for value in values)
    shifted = _Kind.PARAMETER in kinds and not zero
    scaled = (name in ("mul", "dot_general") and _Kind.PARAMETER in kinds) or (name == "div" and not kinds[1])
    if name in ("exp", "exp2", "cosh", "logistic") or (name == "max" and (shifted or _Kind.POSITIVE in kinds)):
        return _Kind.POSITIVE
    if name == "abs" or _squares(operation, values) or (name == "max" and zero):
        return _Kind.POSITIVE if worst == _Kind.POSITIVE else _Kind.TOUCHING
    if worst == _Kind.AFFINE and (scaled or name in _LINEAR) and name != "select_n":
        return worst
    if name in _SUMS and varying <= {_Kind.POSITIVE, _Kind.TOUCHING}:
        return _Kind.POSITIVE if shifted or _Kind.POSITIVE in varying else worst
    if varying == {_Kind.POSITIVE} and (name in _SELECTIONS | _ROOTS or name in ("mul", "div", "reduce_prod")):
        return worst
    if scaled or (name in _SELECTIONS and len(varying) == 1) or name in _ROOTS | {"reduce_prod", "neg"}:
        return functools.reduce(max, varying, _Kind.CROSSING)
    return _Kind.UNKNOWN
