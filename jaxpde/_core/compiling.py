"""`jit`, with the options that shorten compiling on a CPU wherever JAX allows them."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.extend.core

Function = TypeVar("Function", bound=Callable[..., Any])
Effort = bool | Literal["lightly"]

# The older code generator compiles in about half the time. Its code is as fast, except on long fused stencils.
_QUICKER = {"xla_cpu_use_fusion_emitters": False}
# Threads that compile at once: one for each long stage, and one for the short ones between.
_COMPILERS = 3
# What takes the place of a stage's call, while a chain of them is `overlapped`.
_caller: contextvars.ContextVar[Callable[..., Any] | None] = contextvars.ContextVar("caller", default=None)


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    """XLA's options come and go, so each is tried once."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda x: x + 1, compiler_options={name: value})(0)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(optimise: Effort = True) -> dict[str, Any]:
    wanted = _QUICKER if optimise is True else _QUICKER | {"xla_backend_optimization_level": 1 if optimise else 0}
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _outside_all_transformations() -> bool:
    name = "get_opaque_trace_state"  # Older versions of JAX have it in `jax.core`.
    state = getattr(jax.extend.core, name, None) or getattr(jax.core, name)
    here = state()
    with jax.core.eval_context():
        return here == state()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Rest:
    """A pytree with its arrays taken out."""

    structure: Any
    leaves: tuple[Any, ...]


def split_arrays(tree: Any) -> tuple[list[Any], _Rest]:
    leaves, structure = jax.tree.flatten(tree)
    moving = [eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves]
    arrays = [leaf if moves else None for leaf, moves in zip(leaves, moving, strict=True)]
    return arrays, _Rest(structure, tuple(None if moves else leaf for leaf, moves in zip(leaves, moving, strict=True)))


def join_arrays(arrays: list[Any], rest: _Rest) -> Any:
    return jax.tree.unflatten(rest.structure, [b if a is None else a for a, b in zip(arrays, rest.leaves, strict=True)])


def compiled(*, optimise: Effort = True, hurry: bool = True) -> Callable[[Function], Function]:
    """`jit` in the arrays only, with matrix products at full precision, which accelerators do not give by default.

    Unlike `eqx.filter_jit` it does not wait for its result, so the next stage compiles while this one runs.
    `optimise=False` suits a function that takes longer to compile than to run, and "lightly" one made of many
    simple loops. `hurry=False` leaves XLA's options alone.
    """

    def decorate(function: Function) -> Function:
        def on_arrays(arrays: list[Any], rest: _Rest) -> tuple[list[Any], _Rest]:
            with jax.default_matmul_precision("highest"):
                return split_arrays(function(*join_arrays(arrays, rest)))

        on_arrays.__name__ = function.__name__
        nested = jax.jit(on_arrays)
        outermost = functools.cache(lambda: jax.jit(on_arrays, compiler_options=compiler_options(optimise)))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            chosen: Any = outermost() if hurry and _outside_all_transformations() else nested
            if (caller := _caller.get()) is not None and _outside_all_transformations():
                chosen = functools.partial(caller, chosen)
            return join_arrays(*chosen(*split_arrays(arguments)))

        return call  # type: ignore[return-value]

    return decorate


def overlapped(chain: Function) -> Function:
    """For a function that only passes values between `compiled` stages: each compiles while the next is traced.

    It is first rehearsed on shapes alone. Each real call then waits for its own program, and finds it in JAX's caches.
    """

    @functools.wraps(chain)
    def call(*arguments: Any) -> Any:
        if not _outside_all_transformations():
            return chain(*arguments)
        programs = []

        def rehearse(stage: Any, *split: Any) -> Any:
            traced = stage.trace(*split)
            programs.append(compilers.submit(traced.lower().compile))
            return traced.out_info

        def perform(stage: Any, *split: Any) -> Any:
            programs.pop(0).result()
            return stage(*split)

        with ThreadPoolExecutor(_COMPILERS) as compilers:
            for caller in (rehearse, perform):
                token = _caller.set(caller)
                try:
                    result = chain(*arguments)
                finally:
                    _caller.reset(token)
        return result

    return call  # type: ignore[return-value]
