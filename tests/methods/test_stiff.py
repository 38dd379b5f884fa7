"""Drifts whose fastest rate is thousands of times the slowest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, quick_jit
from scipy import linalg

import jaxpde as jp
from jaxpde._problem import Equation
from jaxpde._scheme import Tangle
from jaxpde._scheme.wandering import wander
from jaxpde._support import Stream
from jaxpde._support.ode import integrate

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096, iterations=1)
MODES = np.eye(4) + np.random.default_rng(0).normal(size=(4, 4)) / 3
RELAXING = -MODES * [0.5, 10, 300, 1e4] @ np.linalg.inv(MODES)
SWINGING = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-8000, 4000, -1, 0], [4000, -8000, 0, -1.0]])
X0 = np.array([1.0, -0.5, 0.3, 0.8])


def law(matrix, covariance, horizon):
    """The mean from `X0`, and the covariance."""
    flow, limit = linalg.expm(horizon * matrix), linalg.solve_continuous_lyapunov(matrix, -covariance)
    return flow @ X0, limit - flow @ limit @ flow.T


def linear(matrix, terminal):
    return jp.Problem(lambda t, x, y, z, gamma: jnp.trace(gamma) / 2 + matrix @ x @ z, terminal, x0=X0, horizon=1)


@pytest.mark.parametrize("matrix", [RELAXING, SWINGING])
def test_one_step_has_the_true_law(matrix):
    h, noise, trend = 0.1, np.diag([0, 0, 0, 2.0]), np.arange(4.0)
    flow = quick_jit(Tangle.flow)(Tangle(jnp.asarray(matrix), jnp.asarray(trend)), jnp.asarray(h), np.sqrt(noise)[None])
    mean, covariance = law(matrix, noise, h)
    forced = linalg.expm(h * np.block([[matrix, trend[:, None], np.zeros((4, 1))], [np.eye(2, 6, 5)]]))[:4, 5]
    pairs = [(X0 + h * flow.gain @ matrix @ X0, mean), (flow.ageing, forced)]
    for found, exact in [*pairs, (h * flow.gain @ noise @ flow.gain.T + flow.scatter, covariance)]:
        assert np.linalg.norm(found - exact) < 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize("matrix", [RELAXING, SWINGING])
def test_the_probes_stay_where_the_state_goes(matrix):
    def cloud():
        return wander(Equation(linear(matrix, jnp.sum)), (X0, X0), Stream.from_key(KEY)).cloud

    found, (mean, covariance) = quick_jit(cloud)(), law(matrix, np.eye(4), 1)
    assert np.linalg.norm(found.mean[-1] - mean) < 1e-3 * np.linalg.norm(mean)
    assert np.all(abs(np.log(found.variance[-1] / np.diag(covariance))) < np.log(8))


def test_a_stiff_equation_is_no_blow_up():
    def solved(rate):
        return quick_jit(lambda: integrate(rate, jnp.ones(1), jnp.array([0.5, 2.0]))[:, 0])()

    stiff = solved(lambda t, y: 2000 * (jnp.cos(t) - y) - jnp.sin(t))
    np.testing.assert_allclose(stiff, np.cos([0.5, 2]), atol=1e-5)
    np.testing.assert_allclose(solved(lambda t, y: y**2), [2, np.nan], rtol=1e-4)


def test_simulated_paths_revert_at_any_rate():
    def generator(t, x, y, z, gamma):
        return 500 * (gamma[0, 0] + (1 - x[0]) * z[0])

    problem = jp.Problem(generator, lambda x: x[0] ** 2, x0=0.0, horizon=1)
    ends = jp.simulate(problem, jp.solve(problem), key=KEY, paths=4000).X[:, -1]
    np.testing.assert_allclose([ends.mean(), ends.std()], 1, atol=0.06)


@pytest.mark.slow
def test_a_fast_mode_forgets_its_start():
    mean, covariance = law(RELAXING, np.eye(4), 1)
    assert_solves(linear(RELAXING, lambda x: jnp.cos(x[0])), np.cos(mean[0]) * np.exp(-covariance[0, 0] / 2), 3e-3)


@pytest.mark.slow
def test_a_heated_rod_under_jit_and_grad(dtype):
    d, gap = 32, 1 / 33
    matrix, x0 = (np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d)) / gap**2 / 5, np.sin(np.arange(1, d + 1) / 10)
    rates, modes = np.linalg.eigh(matrix)

    def value(noise):
        def generator(t, x, y, z, gamma):
            return noise / gap * jnp.trace(gamma) / 2 + matrix @ x @ z

        return jp.solve(jp.Problem(generator, lambda x: gap * x @ x, x0=x0, horizon=0.5), SMALL, key=KEY).value

    slope = np.sum(np.expm1(rates) / rates) / 2
    exact = gap * np.exp(rates) @ (x0 @ modes) ** 2 + 0.3 * slope
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(value))(0.3), [exact, slope], rtol=3e-3)


@pytest.mark.slow
def test_a_rod_that_is_brought_to_rest():
    d = 12
    matrix, heaters = 50 * (np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d)) + 4 * np.eye(d), np.eye(d)[:, [3, 8]]
    problem = jp.Stationary(
        lambda t, x, y, z, gamma: matrix @ x @ z - (z @ heaters) @ (z @ heaters) / 4 + x @ x, x0=np.ones(d)
    )
    assert_solves(problem, linalg.solve_continuous_are(matrix, heaters, np.eye(d), np.eye(2)).sum(), 1e-3)
