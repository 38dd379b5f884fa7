"""Holds BLAS to one thread while a solve runs.

On a CPU, JAX hands decompositions to SciPy's BLAS. Its threads spin for a while after each call, on the cores that
XLA's threads need next. The fits alternate between the two, so they are faster without the extra threads.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX would load it only at its first decomposition.
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """The setting is the process's, and only the thread that made it can undo it. So one solve holds it."""
    with contextlib.ExitStack() as held:
        if wanted and _lock.acquire(blocking=False):
            held.callback(_lock.release)
            held.enter_context(_libraries().limit(limits=1))
        yield
