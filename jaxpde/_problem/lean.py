"""The equation for stages with many samples, where a d×d matrix at each would cost more than all else."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._problem.diffusion import correlated
from jaxpde._problem.equation import Equation
from jaxpde._problem.pattern import Jet, Pattern
from jaxpde._tracing import Traced, rewritten, with_own_reductions

# A band's root is a polynomial of this degree, which gives variances to about a thousandth. A smooth model's residual
# takes up the difference: what is left of it is multiplied by the model's error.
_DEGREE = 24


def lean(equation: Equation) -> Equation:
    if equation.forms is not None:
        return _WithForms(equation)
    return _Banded(equation) if equation.pattern.narrow else equation


class _Variant(Equation):
    def __init__(self, equation: Equation, **changes: Any) -> None:
        for field in dataclasses.fields(Equation):
            setattr(self, field.name, changes.get(field.name, getattr(equation, field.name)))


class _Banded(_Variant):
    """Each coordinate has cross derivatives with only a few others."""

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)

    def shock(self, diffusion: Array, pairs: None, noise: Array) -> Float[Array, " d"]:
        pattern, (deviation, correlation) = self.pattern, correlated(self.pattern, diffusion)
        correlation = correlation.at[: self.d].set(1)
        top = pattern.apply(jnp.abs(correlation), jnp.ones_like(deviation)).max()  # Gershgorin's bound.

        def term(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Of Chebyshev's series for `√((1 + x) / 2)`."""
            total, before, now = state
            after = jnp.where(k > 1, 2, 1) * (2 * pattern.apply(correlation, now) / top - now) - before
            return total + (k % 2 * 2 - 1) * after / (4 * k**2 - 1), now, after

        series = jax.lax.fori_loop(1, _DEGREE + 1, term, (noise / 2, 0 * noise, noise))[0]
        mixed = 4 / math.pi * jnp.sqrt(top) * series
        # The series diverges on an indefinite matrix, which then loses its cross terms.
        return deviation * jnp.where(mixed @ mixed <= 2 * top * (noise @ noise), mixed, noise)


class _WithForms(_Variant):
    """G reads γ's diagonal and a few forms `a·γ b`. A jet holds those, in that order."""

    def __init__(self, equation: Equation) -> None:
        d, chart, pattern, read = equation.d, equation.chart, Pattern(equation.d), equation.forms
        assert read is not None

        def generator(t: Array, w: Array, y: Array, z: Array, entries: Array) -> Array:
            (t, speed), w = equation.user_time(t), _at_home(equation, t, w)
            x, jet = chart.outer(w), chart.outer_jet(w, Jet(y, z, entries[:d]), pattern)

            def form(pair: Array, inner: Array) -> Array:
                """The chain rule, of which `inner` is the one term that needs the Hessian."""

                def slope(x: Array) -> Array:
                    return jax.jvp(lambda x: chart.outer_value(y + z @ (chart.inner(x) - w)), (x,), (pair[0],))[1]

                return chart.stretch(y) * inner + jax.jvp(slope, (x,), (pair[1],))[1]

            value = read(t, x, *jet, jax.vmap(form)(_pairs(read, t, x), entries[d:]))[1] * speed / chart.stretch(y)
            return value if equation.velocity is None else value - equation.velocity @ z

        shapes = (), (d,), (), (d,), (d + read.shapes[-1].size,)
        traced = Traced.of(rewritten(generator, with_own_reductions), equation.dtype, *shapes)
        super().__init__(equation, generator=traced, pattern=pattern)

    def pairs(self, t: Array, w: Array) -> Float[Array, "forms 2 d"]:
        assert self.forms is not None
        t, x = self.user_time(t)[0], self.chart.outer(_at_home(self, t, w))
        return jax.vmap(jax.vmap(lambda a: jax.jvp(self.chart.inner, (x,), (a,))[1]))(_pairs(self.forms, t, x))

    def variance(self, diffusion: Array, pairs: Array) -> Float[Array, " d"]:
        return 2 * jnp.maximum(diffusion[: self.d] + diffusion[self.d :] @ pairs.prod(axis=1), 0)

    def shock(self, diffusion: Array, pairs: Array, noise: Array) -> Float[Array, " d"]:
        """The root is the diagonal's, times a factor `I + β v vᵀ` for each square that a form adds or takes away."""
        small = float(jnp.finfo(self.dtype).eps) ** 0.5
        root = jnp.sqrt(jnp.maximum(2 * diffusion[: self.d], small * self.variance(diffusion, pairs)))
        whitened, slopes = pairs / jnp.where(root > 0, root, jnp.inf), 2 * diffusion[self.d :]
        lengths = jnp.linalg.norm(whitened, axis=2, keepdims=True)
        a, b = jnp.moveaxis(whitened / jnp.where(lengths > 0, lengths, 1), 1, 0)
        size, b = jnp.sqrt(jnp.abs(slopes[:, None]) * lengths.prod(axis=1)) / 2, jnp.sign(slopes[:, None]) * b
        factors: list[tuple[Array, Array, Array]] = []
        for sign in (1, -1):  # In this order every partial sum is a covariance.
            for v in size * (a + sign * b):
                for beta, stretch, earlier in factors:
                    v -= beta / stretch * (earlier @ v) * earlier
                stretch = jnp.sqrt(jnp.maximum(1 + sign * (v @ v), small))
                factors.append((sign / (1 + stretch), stretch, v))
        for beta, _, v in reversed(factors):
            noise += beta * (v @ noise) * v
        return root * noise


def _at_home(equation: Equation, t: Array, w: Array) -> Array:
    return equation.at_rest(t, w) if equation.domain is None else equation.domain.wrapped(w)


def _pairs(read: Traced, t: Array, x: Array) -> Float[Array, "forms 2 d"]:
    return read(t, x, *(jnp.zeros(shape.shape, shape.dtype) for shape in read.shapes[2:]))[0]
