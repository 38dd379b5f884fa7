"""`jit`, with the options that shorten compiling on a CPU wherever JAX allows them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])

# The older code generator compiles these programs in about half the time, and its code is as fast.
_QUICKER = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@functools.cache
def _accepted() -> bool:
    """XLA's options come and go, so they are tried once."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x + 1, compiler_options=_QUICKER | _UNOPTIMISED)(0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _outside_all_transformations() -> bool:
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def compiled(*, optimise: bool = True) -> Callable[[Function], Function]:
    """Like `eqx.filter_jit`, with matrix products at full precision, which accelerators do not give by default.

    `optimise=False` suits a function that takes longer to compile than to run.
    """

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def precise(*arguments: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*arguments)

        nested = eqx.filter_jit(precise)
        outermost = eqx.filter_jit(precise, compiler_options=_QUICKER if optimise else _QUICKER | _UNOPTIMISED)  # type: ignore[call-overload]

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return (outermost if _outside_all_transformations() and _accepted() else nested)(*arguments)

        return call  # type: ignore[return-value]

    return decorate
