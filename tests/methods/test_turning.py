"""Drifts that couple the axes, and sums over factors that are not the axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, quick_jit
from scipy import linalg, stats

import jaxpde as jp
from jaxpde._methods.sampling.dynamics import follow
from jaxpde._problem import Equation, Jet
from jaxpde._support import Stream
from jaxpde._tracing import Traced, image_in

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096, iterations=1)
SPIN = np.array([[-0.2, 4, 0, 0], [-4, -0.2, 2, 0], [0, -2, -0.2, 3], [0, 0, -3, -0.2]])
TURN, X0 = stats.ortho_group.rvs(6, random_state=0), np.linspace(-0.5, 0.7, 6)


def ends(generator, count, horizon):
    def flat(t, x, pattern):
        return Jet(x[:, 0], 0 * x, 0 * x)

    def run():
        equation = Equation(jp.Problem(generator, jnp.sum, x0=np.ones(4), horizon=horizon))
        return follow(equation, flat, jnp.ones((count, 4)), 32, Stream.from_key(KEY))[-1]

    return quick_jit(run)()


def test_a_rotation_that_is_forced_keeps_its_size_and_its_phase():
    found = ends(lambda t, x, y, z, gamma: (SPIN @ x + t) @ z, 2, 2.0)
    whole = np.block([[SPIN, np.ones((4, 1)), np.zeros((4, 1))], [np.eye(2, 6, 5)]])
    np.testing.assert_allclose(found[0], (linalg.expm(2 * whole) @ [1, 1, 1, 1, 0, 1])[:4], atol=2e-3)


def test_a_stiff_lattice_keeps_its_stationary_law():
    matrix = 30 * (np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4)) + 3 * SPIN
    found = ends(lambda t, x, y, z, gamma: gamma[0, 0] / 2 + matrix @ x @ z, 20_000, 20.0)
    exact = linalg.solve_continuous_lyapunov(matrix, -np.diag([1.0, 0, 0, 0]))
    np.testing.assert_allclose(np.cov(found.T) / exact, 1, atol=0.08)


def wave_in_a_flow(phase=0.0):
    """The problem, and its value. A rotation leaves the noise round."""
    row, decay = linalg.expm(1.5 * SPIN)[0], np.exp(np.expm1(-0.6) / 0.8)

    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) / 2 + SPIN @ x @ z

    problem = jp.Problem(generator, lambda x: jnp.cos(x[0] + phase), x0=X0[:4], horizon=1.5)
    return problem, decay * jnp.cos(row @ X0[:4] + phase)


@pytest.mark.slow
def test_a_wave_in_a_rotating_flow():
    """The ridges do not turn with it, so the forward pass does much of the work."""
    with pytest.warns(jp.AccuracyWarning, match="fits the solution poorly"):
        assert_solves(*wave_in_a_flow(), 3e-3)


@pytest.mark.slow
def test_under_jit_and_grad(dtype):
    found = jax.jit(jax.value_and_grad(lambda phase: jp.solve(wave_in_a_flow(phase)[0], SMALL, key=KEY).value))(1.0)
    np.testing.assert_allclose(found, jax.value_and_grad(lambda phase: wave_in_a_flow(phase)[1])(1.0), atol=2e-2)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, x, z: jnp.tanh(2 * (TURN @ x) - t).sum(), TURN @ X0),
        (lambda t, x, z: (TURN @ x) @ z + jnp.abs(jnp.exp(x) @ TURN[:, :4]).sum(), np.exp(X0) @ TURN[:, :4]),
        (lambda t, x, z: x @ TURN @ x + jnp.cos(x).sum(), None),
        (lambda t, x, z: jnp.abs(TURN @ (x * z)).sum(), None),
        (lambda t, x, z: jnp.cos(TURN[:2] @ x).sum(), None),
    ],
)
def test_the_factors_that_a_function_bends(function, expected):
    traced = Traced.of(function, jnp.float64, (), (6,), (6,))
    number = image_in(traced, 1, range(4, 7))
    assert (number is None) == (expected is None)
    if expected is not None:
        np.testing.assert_allclose(traced.workings(jnp.zeros(()), *[jnp.asarray(X0)] * 2)[number][0], expected)


def wells(turn, depth=0.25):
    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) / 2 - z @ z / 2

    return jp.Problem(generator, lambda x: depth * jnp.sum(((turn @ x) ** 2 - 1) ** 2), x0=X0, horizon=1)


def wells_value(turn, depth=0.25):
    """By Cole and Hopf's transformation."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    return -np.log(np.exp(-depth * (((turn @ X0)[:, None] + nodes) ** 2 - 1) ** 2) @ weights / weights.sum()).sum()


def test_double_wells_in_five_factors_of_six():
    assert_solves(wells(TURN[:5]), wells_value(TURN[:5]), 3e-4, SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("turn", [TURN, np.eye(6)])
def test_they_are_found_under_jit_and_grad(dtype, turn):
    def value(depth, turn):
        return jp.solve(wells(turn, depth), SMALL, key=KEY).value

    found, slope = jax.jit(jax.value_and_grad(value))(0.25, jnp.asarray(turn))
    np.testing.assert_allclose(found, wells_value(turn), rtol=3e-4)
    np.testing.assert_allclose(slope, (wells_value(turn, 0.251) - wells_value(turn, 0.249)) / 2e-3, rtol=3e-2)
