"""Reading a generator's and a terminal function's structure from their traces."""

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpde as jp
from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._tracing.reading import read as read_function
from jaxpde._tracing.regularity import Regularity

WEIGHTS = np.diag([1.0, 2, 3, 4]) + np.eye(4, k=2) * [0, 0, 5, 0]
ALL = Pattern.full(4).cross


@pytest.mark.parametrize(
    ("read", "cross"),
    [
        (lambda x, g: jnp.trace(g), ()),
        (lambda x, g: jnp.maximum(jnp.diag(g), 0) @ x**2, ()),
        (lambda x, g: jnp.einsum("ii,i", g, x), ()),
        (lambda x, g: g[np.arange(4), np.arange(4)].sum() + x @ x, ()),
        (lambda x, g: 1, ()),
        (lambda x, g: jnp.sum(WEIGHTS * g), ((0, 2),)),
        (lambda x, g: g.T[3, 0] + jnp.diag(g, -1)[1:].sum(), ((0, 3), (1, 2), (2, 3))),
        (lambda x, g: sum(row[i] for i, row in enumerate(g)), ()),
        (lambda x, g: jnp.trace(jnp.split(jnp.split(g, 2)[0], 2, axis=1)[1]), ((0, 2), (1, 3))),
        # A branch that no probe would take still counts.
        (lambda x, g: jnp.where(x[0] > 1e9, g[1, 3], g[0, 0]), ((1, 3),)),
        (lambda x, g: jnp.tril(g)[2:, :2].sum(), ((0, 2), (0, 3), (1, 2), (1, 3))),
        (lambda x, g: g[jnp.argmax(x), 0], ALL),
        (lambda x, g: jnp.linalg.eigvalsh(g)[-1], ALL),
        (lambda x, g: jax.lax.cond(x[0] > 0, jnp.trace, jnp.sum, g), ALL),
    ],
)
def test_the_compressed_generator_reads_the_right_entries_and_agrees(read, cross):
    equation = Equation(jp.Problem(lambda t, x, y, z, g: read(x, g), helpers.wave, x0=np.zeros(4), horizon=1))
    assert equation.pattern.cross == cross
    rng = np.random.default_rng(0)
    for _ in range(3):
        x, half = jnp.asarray(rng.normal(size=4)), rng.normal(size=(4, 4))
        gamma = jnp.asarray(half + half.T)
        np.testing.assert_allclose(equation(0, x, Jet(0, x, equation.pattern.take(gamma))), read(x, gamma), atol=1e-12)


def test_a_weight_that_is_differentiated_is_not_taken_for_zero():
    def value(weights):
        problem = jp.Problem(lambda t, x, y, z, g: jnp.sum(weights * g), helpers.wave, x0=np.zeros(2), horizon=1)
        equation = Equation(problem)
        return equation(0, problem.x0, Jet(0, problem.x0, equation.pattern.take(jnp.array([[1.0, 2], [2, 3]]))))

    np.testing.assert_allclose(jax.grad(value)(jnp.eye(2)), [[1, 2], [2, 3]])


def test_a_diagonal_generator_forms_no_matrix():
    equation = Equation(jp.gallery.load("quadratic-control-1").problem)
    assert max(v.aval.size for e in equation.generator.program.jaxpr.eqns for v in e.outvars) <= 100


@pytest.mark.parametrize(
    ("function", "regularity"),
    [
        (lambda x: jax.nn.softplus(x).sum() + jax.nn.logsumexp(x) + jnp.sin(x @ x), Regularity.SMOOTH),
        (lambda x: x.sum() * jnp.abs(jnp.asarray(-2.0)), Regularity.SMOOTH),
        (lambda x: jnp.polyval(jnp.arange(3.0), jnp.log2(x)).sum(), Regularity.SMOOTH),
        (lambda x: jnp.clip(x.mean(), 0, 1), Regularity.KINKS),
        (lambda x: jax.nn.relu(x).sum(), Regularity.KINKS),
        (lambda x: x.max(), Regularity.KINKS),
        (lambda x: x[0] > 0, Regularity.JUMPS),
        (lambda x: jnp.heaviside(x[0], 0.5), Regularity.JUMPS),
    ],
)
def test_regularity(function, regularity):
    assert read_function(function, jax.ShapeDtypeStruct((3,), float)).regularity == regularity
