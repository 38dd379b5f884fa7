"""A progress bar that compiled loops advance."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterator

import jax
from jax.typing import ArrayLike

_WIDTH = 30
_shown = ""


def _draw(label: str, fraction: float) -> None:
    global _shown
    done = round(_WIDTH * fraction)
    line = f"{label:<12} [{'#' * done}{'.' * (_WIDTH - done)}]"
    if line != _shown:
        _shown = line
        print(f"\r{line}", end="", file=sys.stderr, flush=True)


@dataclasses.dataclass(frozen=True)
class Progress:
    """Does nothing, and adds nothing to the compiled program, unless `enabled`."""

    enabled: bool = False

    def report(self, label: str, fraction: ArrayLike) -> None:
        if self.enabled:
            jax.debug.callback(lambda fraction: _draw(label, float(fraction)), jax.lax.stop_gradient(fraction))

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        global _shown
        if self.enabled:
            _draw("compiling", 0)
        try:
            yield
        finally:
            if self.enabled:
                jax.effects_barrier()
                print("\r" + " " * len(_shown) + "\r", end="", file=sys.stderr, flush=True)
                _shown = ""
