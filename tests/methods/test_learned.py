"""The default method in high dimensions. scripts/accuracy/gallery.py covers the whole gallery."""

import math

import equinox as eqx
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY

import jaxpde as jp
from jaxpde import gallery
from jaxpde._methods.learned.features import choose_features
from jaxpde._methods.learned.units import activations
from jaxpde._problem import Equation
from jaxpde._scheme import Cloud
from jaxpde._support import Stream


@pytest.fixture(scope="module")
def example():
    entry = gallery.load("example-6.3")
    return entry, jp.solve(entry.problem, key=KEY)


def test_example_3_with_no_settings(example):
    entry, solution = example
    assert solution.method == "Learned" and solution.analysis.monotone
    assert abs(solution.value - entry.reference) <= solution.error < 2e-5
    np.testing.assert_allclose(solution.error, sum(jax.tree.leaves(solution.error_parts)))
    # The scheme's own value keeps its first-order error, about 0.013 at 16 steps.
    assert 0.005 < solution.scheme_value - entry.reference < 0.02
    np.testing.assert_allclose(solution.gradient, np.full(12, math.cos(78)), atol=1e-3)
    np.testing.assert_allclose(solution.hessian, np.full((12, 12), -math.sin(78)), atol=1e-3)
    np.testing.assert_allclose(solution.evaluate(0.1, entry.problem.x0 + 0.1), math.sin(79.3), atol=1e-4)
    with pytest.warns(jp.AccuracyWarning, match="outside the region"):
        assert np.isnan(solution.evaluate(0, entry.problem.x0 + 2))


def test_the_same_key_gives_the_same_bits_and_compiles_nothing(example):
    entry, solution = example
    key = jax.random.PRNGKey(0)
    jax.random.wrap_key_data(key)
    with helpers.Compiles() as compiles:
        again = jp.solve(entry.problem, key=key)
    assert again.value == solution.value and again.error == solution.error
    assert not compiles.names


def test_simulated_paths_follow_the_optimal_volatility(example):
    entry, solution = example
    paths = jp.simulate(entry.problem, solution, key=KEY, paths=500, steps=10)
    phase = paths.times + paths.X.sum(axis=2)
    assert paths.X.shape == (500, 11, 12) and paths.diffusion.shape == (500, 11, 12, 12)
    assert np.sqrt(np.mean((paths.Y - np.sin(phase)) ** 2)) < 1e-4
    assert np.sqrt(np.mean((paths.gradient - np.cos(phase)[..., None]) ** 2)) < 1e-3
    assert np.mean(np.isclose(paths.volatility[..., 0] ** 2, np.where(np.sin(phase) < 0, 2, 1))) > 0.99
    shocks = np.diff(paths.X, axis=1) / paths.volatility[:, :-1] / math.sqrt(0.02)
    assert abs(shocks.std() - 1) < 0.02 and not paths.drift.any()


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_a_kinked_payoff_over_a_region(dtype):
    entry = gallery.load("geometric-spread-5")
    x0 = entry.problem.x0
    solution = jp.solve(entry.problem, jp.Learned(units=24), key=KEY, region=jp.Region(x=(x0 - 0.1, x0 + 0.1)))
    assert solution.value.dtype == dtype
    assert abs(solution.value - entry.reference) <= min(solution.error, 2e-4 * entry.reference)
    elsewhere = solution.evaluate(0, x0 + jnp.array([0.1, -0.1, 0.1, 0.0, 0.05]))

    # The mean of the five coordinates solves the same equation with a fifth of the diffusion.
    def reduced(t, x, y, z, gamma):
        q = gamma[0, 0] / 5 - z[0]
        return jnp.maximum(0.01 * q, 0.04 * q) / 2

    reference = jp.solve(jp.Problem(reduced, entry.problem.terminal, x0=math.log(100) + 0.03, horizon=1)).value
    np.testing.assert_allclose(elsewhere, reference, rtol=5e-3)


@pytest.mark.parametrize(
    ("generator", "terminal", "seen"),
    [
        (helpers.heat, lambda x: jnp.abs(x[0] + x[1]), 1),
        (helpers.heat, lambda x: jnp.abs(x[0] + x[1]) + (x[2] > 0), 3),  # No gradient shows the jump.
        (lambda t, x, y, z, gamma: (2 + jnp.sin(x[2])) * jnp.trace(gamma), lambda x: jnp.abs(x[0] + x[1]), 3),
        (lambda t, x, y, z, gamma: jnp.trace(gamma) + jnp.sin(x[2]), lambda x: jnp.abs(x[0] + x[1]), 2),
    ],
)
def test_the_units_skip_only_directions_that_the_problem_ignores(generator, terminal, seen):
    equation = Equation(jp.Problem(generator, terminal, x0=np.zeros(3), horizon=1))
    cloud, x = Cloud(jnp.zeros((2, 3)), jnp.ones((2, 3))), jax.random.normal(KEY, (256, 3))
    choose = eqx.filter_jit(
        lambda: choose_features(equation, cloud, jnp.linspace(0, 1, 256), x, x, Stream.from_key(KEY))
    )
    projection = choose()[0].projection
    assert np.linalg.matrix_rank(projection) == seen
    np.testing.assert_allclose(projection.T @ projection @ np.array([1, 1, 0]), [1, 1, 0], atol=1e-12)


@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_a_starved_model_is_not_confident():
    # Nine kinks are too many to be the tables' axes. The sum is convex, so the largest volatility holds throughout.
    turn = np.vstack([np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0], np.full(8, 8**-0.5)])
    generator = helpers.Uncertain(jnp.array(0.5), jnp.array(1.0))
    problem = jp.Problem(generator, lambda x: jnp.abs(turn @ x).mean(), x0=np.zeros(8), horizon=1)
    with pytest.warns(jp.AccuracyWarning, match="fits the solution poorly"):
        solution = jp.solve(problem, jp.Learned(units=2, paths=4096), steps=8, key=KEY)
    assert max(abs(solution.value - math.sqrt(2 / math.pi)), 0.01) <= solution.error


@pytest.mark.slow
def test_tol_refines_the_largest_part():
    problem, method = helpers.heat_problem(4), jp.Learned(units=3, points=128, paths=4096, iterations=0)
    first = jp.solve(problem, method, steps=4, key=KEY)
    refined = jp.solve(problem, method, steps=4, key=KEY, tol=0.7 * first.error)
    assert abs(refined.value - math.exp(-1)) <= refined.error <= 0.7 * first.error


def test_beside_a_kink_more_rounds_come_before_more_units():
    problem, method, sizes = gallery.load("geometric-spread-5").problem, jp.Learned(units=24), []
    for _ in range(3):
        method, _ = method.refined("model", 10, Equation(problem), 16)
        sizes.append((method.units, method.iterations))
    assert sizes == [(24, 36), (36, 39), (54, 42)]


def test_the_users_own_model_and_optimiser():
    generator = helpers.Uncertain(jnp.array(0.5), jnp.array(1.0))
    problem = jp.Problem(generator, lambda x: jnp.exp(x.mean()), x0=np.zeros(4), horizon=0.5)
    model = eqx.nn.MLP(4, "scalar", 16, 1, activation=jax.nn.softplus, key=KEY)
    method = jp.Learned(model, optax.adam(1e-2), points=256, paths=4096, iterations=100)
    solution = jp.solve(problem, method, steps=4, key=KEY)
    assert abs(solution.value - math.exp(1 / 16)) <= solution.error < 0.02


def test_activations_and_their_derivatives():
    s = np.linspace(-30, 30, 1201)
    below, density = np.vectorize(helpers.normal_cdf)(s), np.exp(-(s**2) / 2) / math.sqrt(2 * math.pi)
    ladder = [s * below + density, below, density, -s * density, (s**2 - 1) * density]
    for order in range(4):
        expected = [ladder[order], ladder[order + 1], np.sin(s + order * np.pi / 2)]
        np.testing.assert_allclose(activations(jnp.tile(s, (3, 1)), (1, 2), 4)[order], expected, atol=1e-9)
