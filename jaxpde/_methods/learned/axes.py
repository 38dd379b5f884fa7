"""Other axes for the tables: those of modes, factors or portfolios, in which a problem may fall apart into a sum."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem import Argument, Equation, Jet, Pattern
from jaxpde._scheme import terminal_jet
from jaxpde._support import linalg, replaced
from jaxpde._tracing import Traced, image_in

# The ridges can hold fewer factors than this by themselves.
_FEWEST = 4


def find_axes(equation: Equation, centre: Array, scale: Array) -> Float[Array, "d d"] | None:
    """Rows that give the factors which g, or else G, bends one by one; and then the directions that are left."""
    t, sizes = equation.horizon / 2, range(_FEWEST, equation.d + 1)
    if (in_g := image_in(equation.terminal, 0, sizes)) is not None:
        rows = jax.jacfwd(lambda x: equation.terminal.workings(x)[in_g][0])(centre)
    elif (in_source := image_in(equation.generator, Argument.X, sizes)) is not None:
        jet = terminal_jet(equation, centre)
        rows = jax.jacfwd(lambda x: equation.generator.workings(t, x, *jet)[in_source][0])(centre)
    else:
        return None
    if len(rows) == equation.d:
        return rows
    return jnp.concatenate([rows, linalg.eigh((rows * scale).T @ (rows * scale))[1].T[: -len(rows)] / scale])


def along(equation: Equation, axes: Float[Array, "d d"]) -> Equation:
    """The equation for a sum of functions of the entries of `axes @ x`. Unless those are x's own, it has no edges."""
    d, dtype, back, squares = equation.d, equation.dtype, linalg.inverse(axes), equation.pattern.outer(axes, axes)

    def generator(t: Array, w: Array, y: Array, z: Array, bends: Array) -> Array:
        return equation(t, back @ w, Jet(y, z @ axes, bends @ squares))

    return replaced(
        equation,
        generator=Traced.of(generator, dtype, (), (d,), (), (d,), (d,)),
        terminal=Traced.of(lambda w: equation.terminal(back @ w), dtype, (d,)),
        pattern=Pattern(d),
        x0=axes @ equation.x0,
    )
