"""One item of the gallery."""

import dataclasses
from collections.abc import Callable

from jaxtyping import Array

from jaxpde._problem import Problem
from jaxpde._scheme import Scheme


@dataclasses.dataclass(frozen=True)
class Entry:
    """A problem and what is known of it. The solver never sees anything but `problem`.

    Attributes:
        problem: The equation.
        reference: `u(0, x0)`: for a system, its first component; and for an ergodic problem, λ.
        origin: Where the reference comes from.
        uncertainty: How far the reference itself may be off.
        target: The error that `solve` aims to reach with its defaults in float64.
        scheme: The parameters that the paper used, for its examples.
        basis: The paper's regression basis, which holds the true solution where that is known.

    Example:
        ```python
        entry = jp.gallery.load("merton")
        print(entry.problem.dimension, entry.reference, entry.origin)
        ```
    """

    problem: Problem
    reference: float
    origin: str
    target: float
    uncertainty: float = 0.0
    scheme: Scheme | None = None
    basis: Callable[[Array, Array], Array] | None = None
