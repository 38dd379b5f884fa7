"""Whether a solve on the grid has failed, and the true cause."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpde._methods.grid import pilot
from jaxpde._methods.grid.arrays import where
from jaxpde._methods.grid.fitting import LARGEST_LEAK
from jaxpde._methods.grid.scout import DIFFUSION, GENERATOR, OPEN, RATE, TERMINAL, Territory
from jaxpde._support import RESULTS, Code, first_failure


class Fault(NamedTuple):
    """Where a failure was seen. For a blow-up only `t` is known."""

    t: Float[Array, ""]
    x: Float[Array, " d"]


class Doubts(NamedTuple):
    """What the last pilot saw.

    Attributes:
        faulty: The share of their time that paths spend where the equation makes no sense.
        inside, first: What is wrong where they first do so, and that point.
        leaking: Whether many of them reach an end of the grid.
        beyond, at_end: What is wrong past that end, if it is a natural edge, and a point on it.
        solvable: As in `Survey`.
    """

    faulty: Array
    inside: Array
    first: Fault
    leaking: Array
    beyond: Array
    at_end: Float[Array, " d"]
    solvable: Array | None

    @classmethod
    def of(cls, found: pilot.Survey, land: Territory, horizon: Array) -> "Doubts":
        d, n = found.nodes.shape
        faulty, step = (found.faulty * found.lengths).sum(), jnp.argmax(found.faulty > LARGEST_LEAK)
        node = found.nodes[np.arange(d), found.culprits[step] // n ** np.arange(d, dtype=np.int32)[::-1] % n]
        first = Fault(horizon * found.times[step], land.warp.outer(node))

        leaks, ends = found.leaks, found.nodes[:, np.array([0, -1])]
        worst = (leaks == leaks.max()) & (leaks > LARGEST_LEAK)
        at_end = where(worst[:, 0], ends[:, 0], where(worst[:, 1], ends[:, 1], land.starts[:, 0]))
        beyond = where(worst & (ends == land.limits), land.causes, OPEN).max()
        return cls(faulty, found.causes[step], first, worst.any(), beyond, land.warp.outer(at_end), found.solvable)


def verdict(doubts: Doubts, explosion: Array, lost: Array, horizon: Array) -> tuple[Code, Fault]:
    """`explosion` is the time of a blow-up, or zero. `lost` says that the error is as large as the solution."""
    inside = doubts.faulty > LARGEST_LEAK
    cause = where(inside, doubts.inside, doubts.beyond)
    exploded = (lost | doubts.leaking) & (explosion > 0) & (cause == OPEN)
    result = first_failure(
        (cause == TERMINAL, RESULTS.terminal_not_finite),
        (cause == GENERATOR, RESULTS.generator_not_finite),
        (cause == DIFFUSION, RESULTS.not_parabolic),
        (cause == RATE, RESULTS.negative_rate),
        (doubts.solvable is not None and ~doubts.solvable | doubts.leaking, RESULTS.no_stationary_solution),
        (exploded, RESULTS.blows_up),
        (doubts.leaking, RESULTS.grid_too_narrow),
        (lost, RESULTS.grid_diverged),
    )
    t = where(exploded, explosion, where(inside, doubts.first.t, horizon / 2))
    return result, Fault(t, where(inside, doubts.first.x, doubts.at_end))
