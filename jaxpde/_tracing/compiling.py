"""`jit`, with the options that shorten compiling on a CPU wherever JAX allows them."""

import contextlib
import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.extend.core

Function = TypeVar("Function", bound=Callable[..., Any])
Effort = bool | Literal["lightly"]

# The older code generator compiles in about half the time. Its code is as fast, except on long fused stencils.
_QUICKER = {"xla_cpu_use_fusion_emitters": False}
# XLA cuts a program into so many pieces, to compile them side by side. More than there are cores only cost time.
_PIECES = 32
# Programs that each stage keeps. A program holds some hundred memory maps, of which Linux allows 65,000.
_KEPT = 16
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


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(optimise: Effort = True) -> dict[str, Any]:
    wanted = _QUICKER if optimise is True else _QUICKER | {"xla_backend_optimization_level": 1 if optimise else 0}
    wanted = wanted | {"xla_cpu_parallel_codegen_split_count": min(core_count(), _PIECES)}
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _outside_all_transformations() -> bool:
    name = "get_opaque_trace_state"  # Older versions of JAX have it in `jax.core`.
    state = getattr(jax.extend.core, name, None) or getattr(jax.core, name)
    here = state()
    with jax.core.eval_context():
        return here == state()


def at_once(stage: Callable[..., Any], *arguments: Any) -> Any:
    """Even under `jit`, it is run now if no argument is traced."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    with contextlib.nullcontext() if traced else jax.core.eval_context():
        return stage(*arguments)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Rest:
    """A pytree with its arrays taken out."""

    structure: Any
    leaves: tuple[Any, ...]


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """JAX's usual promotion, whatever the user has chosen; and full precision in products, as on a CPU."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def split_arrays(tree: Any) -> tuple[list[Any], _Rest]:
    leaves, structure = jax.tree.flatten(tree)
    moving = [eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves]
    arrays = [leaf if moves else None for leaf, moves in zip(leaves, moving, strict=True)]
    return arrays, _Rest(structure, tuple(None if moves else leaf for leaf, moves in zip(leaves, moving, strict=True)))


def join_arrays(arrays: list[Any], rest: _Rest) -> Any:
    return jax.tree.unflatten(rest.structure, [b if a is None else a for a, b in zip(arrays, rest.leaves, strict=True)])


def compiled(*, optimise: Effort = True, tuned: bool = True) -> Callable[[Function], Function]:
    """`jit` in the arrays only, under the `usual_rules`.

    Unlike `eqx.filter_jit` it does not wait for its result, so the next stage compiles while this one runs.
    `optimise=False` suits a function that takes longer to compile than to run, and "lightly" one made of many
    simple loops. `tuned=False` leaves XLA's options alone.
    """

    def decorate(function: Function) -> Function:
        @functools.lru_cache(_KEPT)
        def jitted(rest: _Rest) -> Callable[[bool], Any]:
            """JAX frees what it compiled for a function when that is dropped."""

            def on_arrays(arrays: list[Any]) -> tuple[list[Any], _Rest]:
                with usual_rules():
                    return split_arrays(function(*join_arrays(arrays, rest)))

            on_arrays.__name__ = function.__name__
            return functools.cache(
                lambda tuned: jax.jit(on_arrays, compiler_options=compiler_options(optimise) if tuned else None)
            )

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            (arrays, rest), outermost = split_arrays(arguments), _outside_all_transformations()
            stage, caller = jitted(rest)(tuned and outermost), _caller.get()
            return join_arrays(*(caller(stage, arrays) if caller and outermost else stage(arrays)))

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
            # JAX 0.7.2 files a program under its thread's settings, so the compiling thread needs those of a solve.
            programs.append(compilers.submit(usual_rules()(traced.lower().compile)))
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
