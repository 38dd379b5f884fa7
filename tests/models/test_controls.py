"""Controls, hedges and paths read from solved models."""

import helpers
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from scipy import integrate

import jaxpde as jp
from jaxpde import models


def test_mertons_weight_from_a_box():
    """With utility `-1/x` the weight is the excess return over twice the variance."""
    problem = models.control(
        lambda t, x, a: x * (0.02 + 0.06 * a),
        lambda t, x, a: 0.2 * a * x,
        lambda x: -1 / x[0],
        controls=models.Box(0, 2),
        x0=1,
        horizon=1,
    )
    solution = jp.solve(problem, steps=64)
    np.testing.assert_allclose(solution.value, -np.exp(-0.0425), rtol=1e-6)
    np.testing.assert_allclose(models.feedback(problem, solution), 0.75, rtol=1e-4)
    paths = jp.simulate(problem, solution, key=KEY, paths=1000)
    np.testing.assert_allclose(paths.controls, 0.75, rtol=1e-4)
    # Without the hedge the standard error would be 0.15 / √1000.
    assert abs(paths.value - solution.value) < 3 * paths.standard_error < 1e-3
    with pytest.warns(jp.AccuracyWarning, match="outside the region"):
        assert np.isnan(models.feedback(problem, solution, 0, 1e6))


def test_a_regulator_with_control_in_drift_and_diffusion():
    push, shake, noise, cost = np.array([1, 0.5]), np.array([0.2, -0.3]), np.array([0.3, 0.4]), np.diag([1, 2.0])

    def gain(p):
        return push @ p / (1 + shake @ p @ shake)

    def riccati(_, p):
        p = p.reshape(2, 2)
        return -np.outer(p @ push, gain(p)).ravel()

    exact = integrate.solve_ivp(riccati, (0, 1), cost.ravel(), rtol=1e-9, dense_output=True).sol
    problem = models.control(
        lambda t, x, a: push * a,
        lambda t, x, a: jnp.column_stack([np.diag(noise), shake * a]),
        lambda x: x @ cost @ x,
        reward=lambda t, x, a: a**2,
        controls=models.Formula(lambda t, x, y, z, gamma: -push @ z / (2 + shake @ gamma @ shake)),
        sense="min",
        x0=[1, -0.2],
        horizon=1,
    )
    with pytest.warns(jp.MonotonicityWarning):
        solution = jp.solve(problem, jp.Regression(jp.Polynomial(2), 2048), steps=100, key=KEY)
    for t, x in (0, np.array([1, -0.2])), (0.7, np.array([0.6, 0.1])):
        np.testing.assert_allclose(
            models.feedback(problem, solution, t, x), -gain(exact(1 - t).reshape(2, 2)) @ x, 1e-2
        )


def test_z_is_sigma_transposed_times_the_gradient():
    """Y is `sin(t + w·X)`. σ is 2 × 3, and the drift depends on both Y and Z."""
    sigma, w = np.array([[0.5, 0.2, 0.1], [-0.1, 0.6, 0.0]]), np.array([1, 0.5])
    loading = sigma.T @ w

    def drift(t, x, y, z):
        return 0.2 * jnp.stack([y, z[1]])

    def driver(t, x, y, z):
        return loading @ loading / 2 * y - (1 + w @ drift(t, x, y, z)) * jnp.cos(t + w @ x)

    problem = models.fbsde(drift, sigma, driver, lambda x: jnp.sin(0.5 + w @ x), x0=[0.2, 0.4], horizon=0.5)
    solution = jp.solve(problem, steps=64)
    y0, z0 = models.pair(problem, solution)
    np.testing.assert_allclose([y0, *z0], [np.sin(0.4), *np.cos(0.4) * loading], atol=1e-3)
    paths = jp.simulate(problem, solution, key=KEY, paths=200)
    phase = paths.times + paths.X @ w
    assert np.sqrt(np.mean((paths.Y - np.sin(phase)) ** 2)) < 1e-3
    assert np.sqrt(np.mean((paths.Z - np.cos(phase)[..., None] * loading) ** 2)) < 1e-2
    np.testing.assert_allclose(np.diff(paths.X, axis=1), paths.drift[:, :-1] / 128 + np.diff(paths.W, axis=1) @ sigma.T)


@pytest.mark.parametrize(("bound", "worst"), [("upper", 0.3), ("lower", 0.1)])
def test_a_calls_hedge_and_worst_volatility(bound, worst):
    problem = models.uncertain_volatility(
        lambda s: jnp.maximum(s[0] - 100, 0),
        spot=100,
        horizon=1,
        volatility=(0.1, 0.3),
        rate=0.05,
        dividends=0.02,
        bound=bound,
    )
    solution = jp.solve(problem, steps=1024)
    assert (
        abs(solution.value - helpers.black_scholes(100 * np.exp(-0.02), 100, worst, 0.05)[0]) <= solution.error < 1e-2
    )
    paths = jp.simulate(problem, solution, key=KEY, paths=50, steps=8)
    deltas = [helpers.black_scholes(s * np.exp(-0.01), 100, worst, 0.05, 0.5)[1] for s in paths.X[:, 4, 0]]
    np.testing.assert_allclose(paths.gradient[:, 4, 0], np.exp(-0.01) * np.array(deltas), atol=2e-3)
    np.testing.assert_allclose(paths.controls.volatility[:, :5], worst)
