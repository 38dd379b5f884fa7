"""Regression, against exact values of the scheme, the tree and closed forms."""

import math

import helpers
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxpde as jp
from jaxpde import gallery


def harmonics(t, x):
    """Example 6.2's scheme varies with the phase, so its u_h is periodic but not a single wave."""
    phases = jnp.arange(1, 8) * x.sum()
    return jnp.concatenate([jnp.ones(1), jnp.sin(phases), jnp.cos(phases)])


# Each example reduces to one dimension, where u_h(0, x0) was computed without sampling.
@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
@pytest.mark.parametrize(
    ("name", "basis", "steps", "exact"),
    [("example-6.3", None, 40, 0.518809), ("example-6.2", harmonics, 20, 1.0229)],
)
def test_a_basis_that_holds_u_h_gives_the_exact_value_of_the_scheme(name, basis, steps, exact):
    entry = gallery.load(name)
    solution = jp.solve(entry.problem, jp.Regression(basis or entry.basis), steps=steps, scheme=entry.scheme, key=KEY)
    assert abs(solution.scheme_value - exact) < 1e-3
    assert abs(solution.value - entry.reference) <= solution.error < abs(exact - entry.reference) / 4


def nonlinear():
    def generator(t, x, y, z, gamma):
        return helpers.Uncertain(0.8, 1.0)(t, x, y, z, gamma) + gamma[0, 1] / 10 + jnp.sin(z[0]) / 4 - y / 2

    return jp.Problem(generator, lambda x: jnp.sin(x[0] + x[1] / 2), x0=[0.3, -0.1], horizon=0.25)


@pytest.fixture(scope="module")
def tree():
    return jp.solve(nonlinear(), steps=8, scheme=jp.Scheme(0.3, 0.8))


@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning", "ignore::jaxpde.AccuracyWarning")
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        pytest.param(jp.Regression(jp.Polynomial(6)), 3e-4, marks=pytest.mark.slow),
        (jp.Regression(jp.Polynomial(4), 400_000, variance_reduction=False), 4e-3),
        (jp.Regression(jp.LocalBasis(8), 60_000), 4e-3),
    ],
    ids=["polynomial", "plain", "local"],
)
def test_regression_agrees_with_the_tree(tree, method, tolerance):
    solution = jp.solve(nonlinear(), method, steps=8, scheme=jp.Scheme(0.3, 0.8), key=KEY)
    assert abs(solution.scheme_value - tree.scheme_value) < tolerance
    assert abs(solution.value - tree.value) <= solution.error + tree.error < 0.05


def test_collinear_and_badly_scaled_features_change_nothing(dtype):
    def basis(t, x):
        s = x.sum()
        return jnp.stack([1, 1e6 * jnp.cos(s), jnp.cos(s), 0, 1e-6 * jnp.sin(s), 1 + jnp.cos(s), x[0], 2 * x[0]])

    solution = jp.solve(helpers.heat_problem(4), jp.Regression(basis, 4096), key=KEY)
    assert solution.value.dtype == dtype
    assert abs(solution.value - math.exp(-1)) <= solution.error < 1e-3
    np.testing.assert_allclose(solution.hessian, np.full((4, 4), -math.exp(-1)), atol=1e-2)
    np.testing.assert_allclose(solution.evaluate(0.25, [0.1] * 4), math.exp(-0.5) * math.cos(0.4), atol=1e-2)


@pytest.mark.filterwarnings("ignore::jaxpde.AccuracyWarning")  # Two steps make a crude model of u.
@pytest.mark.parametrize("reduced", [False, True])
def test_the_gaussian_scheme_has_its_own_exact_value(reduced):
    method = jp.Regression(lambda t, x: jnp.cos(x.sum() + jnp.arange(2)), 200_000, variance_reduction=reduced)
    solution = jp.solve(helpers.heat_problem(2), method, steps=2, scheme=jp.GaussianScheme(0.9), key=KEY)
    # Each step multiplies the wave by exp(-σ0² h) (1 - (1 - σ0²) h).
    assert abs(solution.scheme_value - (math.exp(-0.81 / 4) * (1 - 0.19 / 4)) ** 2) < (1e-3 if reduced else 5e-3)
    assert solution.analysis.monotone


@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_the_plain_estimator_follows_a_scheme_that_varies():
    scheme = jp.Scheme(lambda t, x: 0.3 - t / 5, lambda t, x: 1 + jnp.sin(x[0]) / 10)
    problem = jp.Problem(helpers.heat, lambda x: x**2, x0=1, horizon=0.5)
    method = jp.Regression(jp.Polynomial(3), 400_000, variance_reduction=False)
    # The kernels are exact on a quadratic, whatever p and σ0 are.
    assert abs(jp.solve(problem, method, steps=4, scheme=scheme, key=KEY).scheme_value - 1.5) < 0.01


@pytest.mark.slow
def test_tol_takes_more_paths_when_sampling_dominates():
    method = jp.Regression(lambda t, x: jnp.cos(x.sum() + jnp.arange(2)), 4096)
    first = jp.solve(helpers.heat_problem(4), method, steps=4, key=KEY)
    refined = jp.solve(helpers.heat_problem(4), method, steps=4, key=KEY, tol=0.8 * first.error)
    assert first.error_parts.sampling > 0.9 * first.error and refined.steps == 4
    assert abs(refined.value - math.exp(-1)) <= refined.error <= 0.8 * first.error


@pytest.mark.parametrize("degree", [0, 2])
def test_a_poor_basis_warns_and_widens_the_error(degree):
    entry = gallery.load("example-6.3-no-source")
    with pytest.warns(jp.AccuracyWarning, match="fits the solution poorly"):
        solution = jp.solve(entry.problem, jp.Regression(jp.Polynomial(degree), 4096), steps=8, key=KEY)
    assert abs(solution.value - entry.reference) <= solution.error
