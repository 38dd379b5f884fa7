"""Stationary problems whose G is the best of waiting and of acts that take no time, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, quick_jit
from jax.scipy.special import log_ndtr

import jaxpde as jp
from scripts.accuracy.families import draw
from scripts.accuracy.sweep import posed

RUIN = jp.Dirichlet(jp.Between(0, low=0.0), 0.0)


def dividends(drift=1.0, price=1.0):
    def generator(t, x, y, z, gamma):
        return jnp.maximum(gamma[0, 0] + drift * z[0] - 0.1 * y, price - z[0])

    return jp.Stationary(generator, x0=2.0, boundary=RUIN)


def de_finetti(x, drift=1.0, price=1.0):
    k = (-drift + jnp.array([-1, 1]) * jnp.sqrt(drift**2 + 0.4)) / 2
    barrier = 2 * jnp.log(-k[0] / k[1]) / (k[1] - k[0])
    kept = jnp.minimum(x, barrier)
    return price * (jnp.diff(jnp.exp(k * kept))[0] / jnp.diff(k * jnp.exp(k * barrier))[0] + x - kept)


def test_dividends_above_a_barrier(tmp_path):
    solution = assert_solves(dividends(), de_finetti(2.0), 1e-5)
    np.testing.assert_allclose(solution.gradient, jax.grad(de_finetti)(2.0), 1e-6)
    jp.save(tmp_path / "paid.npz", solution)
    np.testing.assert_allclose(jp.load(tmp_path / "paid.npz", dividends()).evaluate(0, 4.0), de_finetti(4.0), 1e-6)


def test_their_gradient_in_a_drift_and_in_the_price_of_the_act():
    found = quick_jit(jax.grad(lambda numbers: jp.solve(dividends(*numbers)).value))(jnp.ones(2))
    np.testing.assert_allclose(found, jax.grad(lambda numbers: de_finetti(2.0, *numbers))(jnp.ones(2)), 1e-5)


@pytest.mark.parametrize(
    ("name", "d", "seeds"),
    [
        ("harvest", 1, (0, 11)),  # In the second, a reflecting end would give back for nothing all that is taken.
        pytest.param("tolls", 1, (0, 3), marks=pytest.mark.slow),
        ("entry_and_exit", 1, (0, 1)),
        ("verdict", 1, (0, 1)),
        ("insurer", 1, (0, 3)),
        pytest.param("torsion", 2, (0, 2), marks=pytest.mark.slow),  # At the first start, only the pilot pushes.
        pytest.param("follower", 2, (0, 1), marks=pytest.mark.slow),
        pytest.param("capacity", 2, (0, 1), marks=pytest.mark.slow),
    ],
)
def test_textbook_inequalities(name, d, seeds):
    for case in (draw(name, d, seed) for seed in seeds):
        solution, exact = jp.solve(posed(case, case.x0)), case.exact(case.x0, None)
        miss, error = abs(solution.value.ravel()[0] / exact - 1), abs(solution.error.ravel()[0] / exact)
        assert miss < min(1e-4, 3 * error)
        assert error < 1e-3


def test_a_typed_obstacle_is_an_obstacle():
    def waiting(x, y, z, gamma):
        return (0.3 * x[0]) ** 2 / 2 * gamma[0, 0] + 0.05 * (x[0] * z[0] - y)

    problem = jp.Stationary(lambda t, x, y, *jet: -jnp.minimum(-waiting(x, y, *jet), 2 * (y - 100 + x[0])), x0=100.0)
    power = 0.1 / 0.09
    edge = 100 * power / (1 + power)
    assert_solves(problem, (100 - edge) * (edge / 100) ** power, 1e-3)
    with pytest.raises(ValueError, match="logarithm of the value"):
        jp.solve(jp.Stationary(problem.generator, x0=100.0, coordinates=jp.LogCoordinates(value=1)), key=KEY)


def test_learned_refuses_a_push():
    case = draw("follower", 4, 0)
    with pytest.raises(ValueError, match="inequality with a push"):
        jp.solve(posed(case, case.x0), key=KEY)


def test_jumps_are_refused_beside_a_term_that_may_take_time():
    def generator(t, x, y, z, gamma):
        return jnp.maximum(z[0] - x @ x - y, -(x @ x) - y)

    with pytest.raises(ValueError, match="move the discount outside"):
        jp.solve(jp.Stationary(generator, x0=0.0, jumps=jp.Jumps(1.0, lambda t, x, e: e)))


def test_ruin_with_no_diffusion():
    """Cramér and Lundberg's formula. Only claims cross the wall, so `u` just inside it is not one."""
    claims, wall = jp.Jumps(2.0, lambda t, x, e: log_ndtr(e)), jp.Dirichlet(jp.Between(0, low=0.0), 1.0)
    problem = jp.Stationary(lambda t, x, y, z, gamma: 3 * z[0], x0=2.0, boundary=wall, jumps=claims)
    assert_solves(problem, 2 / 3 * np.exp(-2 / 3), 3e-5)
