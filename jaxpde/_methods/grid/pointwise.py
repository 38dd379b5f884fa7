"""G and g as functions of scalars, mapped over the nodes, and what G's coefficients depend on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._core.equation import Equation
from jaxpde._core.pattern import Pattern
from jaxpde._core.traced import Regularity, Traced, frozen
from jaxpde._core.unrolled import unrolled


class Jets(NamedTuple):
    """Like `Jet`, with one array for each entry: a function's derivatives at the nodes, or G's slopes in them."""

    y: Array
    z: list[Array]
    gamma: list[Array]


class Pointwise(eqx.Module):
    """The equation's functions, each taking its vectors entry by entry.

    Attributes:
        regularity: That of g.
        nonlinear: For each axis, whether its drift or its diffusion depends on `u`.
        conservative: For each axis, whether its drift depends on `u` but not on its derivatives, as in a
            conservation law.
        scaling: Whether the diffusion depends on `Du`, as it does where a control scales the noise.
    """

    generator: Traced
    terminal: Traced
    obstacle: Traced | None
    pattern: Pattern = eqx.field(static=True)
    regularity: Regularity = eqx.field(static=True)
    nonlinear: tuple[bool, ...] = eqx.field(static=True)
    conservative: tuple[bool, ...] = eqx.field(static=True)
    scaling: bool = eqx.field(static=True)

    def __init__(self, equation: Equation) -> None:
        d, size = equation.d, equation.pattern.size

        def by_entries(function: Traced, *sizes: int) -> Traced:
            """A size of zero stands for a scalar."""

            def joined(*entries: Array) -> Array:
                rest = iter(entries)
                return function(*(jnp.stack([next(rest) for _ in range(n)]) if n else next(rest) for n in sizes))

            count = sum(max(n, 1) for n in sizes)
            return Traced(lambda *entries: unrolled(joined, *entries), equation.dtype, *[()] * count)

        self.pattern, self.generator = equation.pattern, by_entries(equation.generator, 0, d, 0, d, size)
        self.terminal, self.regularity = by_entries(equation.terminal, d), equation.terminal.regularity(0)
        self.obstacle = equation.obstacle and by_entries(equation.obstacle, 0, d)
        y, z = d + 1, range(d + 2, 2 * d + 2)
        reads = frozen(self.generator).slopes_read(range(y, 2 * d + 2 + size))
        drifts, diffusions = reads[1 : d + 1], reads[d + 1 : 2 * d + 1]
        self.nonlinear = tuple(bool(b | a) for b, a in zip(drifts, diffusions, strict=True))
        self.conservative = tuple(b == {y} for b in drifts)
        self.scaling = any(a.intersection(z) for a in diffusions)


def on_grid(function: Callable[..., Array], d: int, *arguments: Array) -> Array:
    """`function` at every node. Arguments are scalars or broadcast over the grid.

    An argument is mapped only along the axes on which it varies, so that `sqrt(x[0])` is taken once for each
    node of that axis.
    """
    shapes: list[Sequence[int]] = [jnp.shape(a) or (1,) * d for a in arguments]
    for k in reversed(range(d)):
        mapped: list[Any] = [0 if shape[k] > 1 else None for shape in shapes]
        function = jax.vmap(function, mapped)
    squeezed = (jnp.reshape(a, [n for n in shape if n > 1]) for a, shape in zip(arguments, shapes, strict=True))
    return function(*squeezed)
