"""Early exercise, against a binomial tree."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxpde as jp

PUT = jp.models.uncertain_volatility(
    lambda s: jnp.maximum(1 - s[0], 0), spot=1, horizon=1, volatility=0.2, rate=0.05, american=True
)


@pytest.fixture(scope="module")
def reference():
    """Cox, Ross and Rubinstein's tree. The European put is worth 0.005 less."""
    steps = 20000
    up, growth = math.exp(0.2 / math.sqrt(steps)), math.exp(0.05 / steps)
    chance, payoffs = (growth - 1 / up) / (up - 1 / up), np.maximum(1 - up ** np.arange(-steps, steps + 1.0), 0)
    values = payoffs[::2]
    for k in range(1, steps + 1):
        values = np.maximum((chance * values[1:] + (1 - chance) * values[:-1]) / growth, payoffs[k:-k:2])
    return values.item()


def test_the_tree_and_the_paths_that_its_rule_stops(reference):
    solution = jp.solve(PUT, steps=1024)
    assert abs(solution.value - reference) <= solution.error < 2e-4
    np.testing.assert_allclose(solution.evaluate(0.5, 0.7), 0.3, rtol=1e-4)
    paths = jp.simulate(PUT, solution, key=KEY, paths=4000, steps=100)
    early = paths.stopping_time < 1
    stopped_at = paths.X[np.arange(4000), np.round(100 * paths.stopping_time).astype(int), 0]
    assert 0.2 < early.mean() < 0.6 and (stopped_at[early] < 1).all()
    assert reference - 5e-4 < paths.value < reference + 3 * paths.standard_error


@pytest.mark.filterwarnings("ignore::jaxpde.AccuracyWarning")
@pytest.mark.parametrize(
    "method", [jp.Regression(jp.LocalBasis(8)), jp.Learned(units=12, points=512, paths=8192)], ids=["local", "learned"]
)
def test_the_sampled_methods(reference, method):
    solution = jp.solve(PUT, method, key=KEY)
    assert abs(solution.value - reference) <= solution.error
    assert abs(solution.value - reference) < 2e-3 and abs(solution.scheme_value - reference) < 3e-3
