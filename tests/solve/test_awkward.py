"""Ordinary problems that strain the scheme. Each gets the right value or a named cause."""

import math

import helpers
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpde as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")


def test_a_running_average_has_no_diffusion():
    def generator(t, x, y, z, gamma):
        return gamma[0, 0] / 2 + x[0] * z[1]

    # The integral of W over [0, 1] is normal, with variance 1/3.
    solution = jp.solve(jp.Problem(generator, lambda x: jnp.maximum(x[1], 0), x0=[0, 0], horizon=1), steps=256)
    assert abs(solution.value - helpers.bachelier(0, 0, 3**-0.5)) <= solution.error < 1e-2


def test_a_drift_of_a_hundred_standard_deviations():
    problem = jp.Problem(lambda t, x, y, z, gamma: 0.05**2 * gamma / 2 + 5 * z, jnp.cos, x0=0, horizon=1)
    solution = jp.solve(problem, steps=64)
    assert abs(solution.value - math.cos(5) * math.exp(-(0.05**2) / 2)) <= solution.error < 1e-6
    assert solution.analysis.monotone
    np.testing.assert_allclose(solution.evaluate(0.5, 2.55), math.cos(5.05) * math.exp(-(0.05**2) / 4), atol=1e-5)


def test_a_long_horizon_with_mean_reversion():
    problem = jp.Problem(lambda t, x, y, z, gamma: gamma / 8 - 2 * (x - 1) * z, jnp.cos, x0=0, horizon=20)
    solution = jp.solve(problem, jp.Tree())
    assert abs(solution.value - math.cos(1) * math.exp(-1 / 32)) <= solution.error < 1e-3
    with pytest.raises(jp.SolveError, match=r"mean reversion.*`Grid\(\)`"):
        jp.solve(problem, steps=64)


def test_a_square_root_diffusion_outgrows_the_first_scheme():
    def generator(t, x, y, z, gamma):
        return 9 * jnp.maximum(x, 0) * gamma / 2

    problem, degree = jp.Problem(generator, lambda x: jnp.maximum(x - 100, 0), x0=100, horizon=1), 4 * 100 / 9
    call = 100 * (stats.ncx2.sf(degree, 4, degree) - stats.ncx2.cdf(degree, 2, degree))  # Under the CEV model.
    assert jp.solve(problem, jp.Tree(7), steps=256, throw=False).result == jp.RESULTS.diverged
    solution = jp.solve(problem, steps=256)
    assert abs(solution.value - call) <= solution.error < 1e-2


def test_a_stiff_discount_gets_twice_the_steps():
    """A step multiplies `u - 1` by `1 - 60 h`, which is -2 at the default 20 steps."""
    problem = jp.Problem(lambda t, x, y, z, gamma: gamma / 2 - 60 * (y - 1), jnp.cos, x0=0, horizon=1)
    method = jp.Regression(jp.Polynomial(2), 1024)
    solution = jp.solve(problem, method, key=helpers.KEY)
    assert solution.steps == 40 and abs(solution.value - 1) <= solution.error < 1e-3
    assert jp.solve(problem, method, steps=20, key=helpers.KEY, throw=False).result == jp.RESULTS.diverged


@pytest.mark.slow
def test_a_generator_that_needs_a_positive_slope():
    def generator(t, x, y, z, gamma):
        return gamma / 2 + z * jnp.log(z) - y * jnp.log(y)

    solution = jp.solve(jp.Problem(generator, jnp.exp, x0=0, horizon=1), steps=64)
    assert abs(solution.value - math.exp(0.5)) <= solution.error < 1e-3
    with pytest.raises(jp.SolveError, match=r"generator is NaN.*z=\[0\]"):
        jp.solve(jp.Problem(generator, lambda x: 1 + jnp.maximum(x, 0), x0=1, horizon=1), steps=64)
