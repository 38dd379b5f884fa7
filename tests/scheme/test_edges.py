"""Where G stops making sense, and where it only seems to."""

import helpers
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpde as jp
from jaxpde._problem import Equation, Jet, lean
from jaxpde._scheme import find_edges

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096)


def test_a_pole_is_no_edge_unless_it_fills_a_plane():
    def edges(drift):
        problem = jp.Problem(lambda t, x, y, z, gamma: drift(x) @ z, jnp.sum, x0=[1, 0], horizon=1)
        return np.array(find_edges(Equation(problem)))

    assert np.isinf(edges(lambda x: -x / (x @ x) ** 1.5)).all()
    np.testing.assert_allclose(edges(lambda x: -x / x[0] ** 3), [[0, -np.inf], [np.inf, np.inf]], atol=1e-9)


@pytest.mark.slow
def test_allele_frequencies_on_a_simplex():
    """Wright and Fisher's diffusion. The first two moments of each frequency solve linear equations."""
    rate, count, horizon, x0 = 0.5, 5, 1.0, np.array([0.1, 0.15, 0.2, 0.25])

    def generator(t, x, y, z, gamma):
        return (jnp.sum((jnp.diag(x) - jnp.outer(x, x)) * gamma) + rate * (1 - count * x) @ z) / 2

    problem = jp.Problem(generator, lambda x: x @ x + (1 - x.sum()) ** 2, x0=x0, horizon=horizon)
    with pytest.raises(ValueError, match="not parabolic"):  # So some probes do leave the simplex.
        jp.solve(problem, jp.Regression(jp.Polynomial(2)), key=helpers.KEY)
    assert not jp.analyse(problem).monotone
    lasting = (1 + rate) / (1 + count * rate)
    exact = lasting + (problem.terminal(x0) - lasting) * np.exp(-(1 + count * rate) * horizon)
    solution = jp.solve(problem, SMALL, key=helpers.KEY)
    assert abs(solution.value - exact) <= solution.error < 1e-4


@pytest.mark.parametrize(
    "generator",
    [
        lambda t, x, y, z, gamma: jnp.trace(gamma[1:, 1:]) / 2 + (2 - x[1:].sum()) * gamma[0, 0],
        lambda t, x, y, z, gamma: (x @ x - 1) * jnp.trace(gamma),
    ],
    ids=["noise crosses the edge", "the start is beyond it"],
)
def test_an_equation_that_turns_backward_where_the_state_goes_is_refused(generator):
    with pytest.raises(ValueError, match="not parabolic"):
        jp.solve(jp.Problem(generator, lambda x: jnp.cos(x).sum(), x0=np.zeros(4), horizon=1), SMALL, key=helpers.KEY)


@pytest.mark.parametrize("speed", [jnp.linalg.norm, lambda z: (z @ z) ** 0.75, lambda z: jnp.cbrt((z @ z) ** 2)])
@pytest.mark.parametrize("form", [False, True])
def test_a_norm_of_a_zero_gradient_leaves_the_other_slopes(speed, form):
    d = 12

    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) + (x @ gamma @ x if form else 0) + 2 * z.sum() - speed(z)

    equation = lean(Equation(jp.Problem(generator, jnp.sum, x0=np.ones(d), horizon=1)))
    flat = Jet(*(jnp.zeros(shape.shape) for shape in equation.generator.shapes[2:]))
    np.testing.assert_array_equal(equation.linearise(0.0, equation.x0, flat)[1].z, np.full(d, 2))


@pytest.mark.slow
def test_a_speed_limit_from_a_flat_terminal_function():
    """With a running cost that is linear in `x`, the best course is straight downhill."""
    slope, x0 = np.array([1.0, -2, 2, 4]), np.full(4, 0.3)

    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) / 2 - jnp.linalg.norm(z) + slope @ x

    solution = jp.solve(jp.Problem(generator, lambda x: 0.0, x0=x0, horizon=1), SMALL, key=helpers.KEY)
    assert abs(solution.value - (slope @ x0 - np.linalg.norm(slope) / 2)) <= solution.error < 1e-4
