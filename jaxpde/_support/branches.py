"""Work that is skipped at run time, under `vmap` too."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Bool

from jaxpde._support.pytrees import either, zeros_of


@jax.custom_batching.custom_vmap
def _anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return flag


@_anywhere.def_vmap
def _over_the_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags.any()), False


def only_if(flag: Bool[Array, ""] | None, work: Callable[[], Any], otherwise: Any = None) -> Any:
    """`work()` if the flag is true or None; else `otherwise`, or zeros.

    Under `vmap`, `lax.cond` would always do the work. This skips it if no member of the batch wants it.
    """
    if flag is None:
        return work()
    if otherwise is None:
        work = jax.jit(work)  # Traced once, for its shapes and for the branch.
        otherwise = zeros_of(jax.eval_shape(work))
    return jax.lax.cond(_anywhere(flag), lambda: either(flag, work(), otherwise), lambda: otherwise)
