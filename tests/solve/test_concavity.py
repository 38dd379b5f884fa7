"""Merton's G holds only for a concave solution. With other utilities it is refused, and the remedies work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from scipy import optimize, stats

import jaxpde as jp
from jaxpde._solve.request import _misshapen


def merton(t, x, y, z, gamma):
    return -((0.4 * z[0]) ** 2) / (2 * gamma[0, 0])


def investor(utility, d=1, **stated):
    return jp.Problem(merton, lambda x: utility(x[0]), x0=np.ones(d), horizon=1.0, **stated)


def bonus(x):
    return jnp.log(x + jnp.maximum(x - 1, 0))


MISSHAPEN = {
    "a bonus": bonus,
    "an option far out of the money": lambda x: -1 / (jnp.maximum(x - 3, 0) + 0.1),
    "prospect theory": lambda x: jnp.where(x > 1, 1, -2.25) * jnp.abs(x - 1) ** 0.5,
    "a goal": lambda x: jnp.where(x > 1.5, 1.0, 0.0),
    "a cap": lambda x: jnp.minimum(x, 1.3),
    "loss aversion": lambda x: jnp.minimum(jnp.log(x), 3 * jnp.log(x)),
    "a smooth hump": lambda x: jnp.log(x) + jnp.tanh(4 * x - 6) / 2,
}
SOUND = {
    "a guarded power": lambda x: jnp.maximum(x, 1e-8) ** 0.5,
    "a guarded subsistence level": lambda x: jnp.log(jnp.maximum(x - 0.4, 1e-6)),
    "a whole power": lambda x: -1 / x,
    "a clipped exponential": lambda x: -jnp.exp(jnp.clip(-30 * x, -50, 50)),
    "a line and an exponential": lambda x: x - jnp.exp(-x),
    "a convex loss": lambda x: (x - 2) ** 2,
    "a shortfall": lambda x: -(jnp.minimum(x - 1.2, 0) ** 2),
}


@pytest.mark.parametrize("name", MISSHAPEN)
def test_a_misshapen_utility_is_refused(name):
    with pytest.raises(ValueError, match=r"strictly concave.*Seen at x=") as raised:
        jp.solve(investor(MISSHAPEN[name]))
    assert raised.value.result == jp.RESULTS.not_concave


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_one_is_not(name):
    assert not _misshapen(investor(SOUND[name])._read()).seen


def test_so_it_is_in_many_dimensions_and_with_a_traced_kink():
    with pytest.raises(jp.SolveError, match="strictly concave"):
        jp.solve(investor(bonus, 6), key=KEY)

    def solve(share):
        problem = investor(lambda x: jnp.log(x + share * jnp.maximum(x - 1, 0)))
        return jp.solve(problem, jp.Grid(nodes=64), steps=16, throw=False)

    found = jax.vmap(solve)(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(found.value, [0.08, np.nan], 1e-3)
    assert (found.result == jp.RESULTS.not_concave).tolist() == [False, True]


def test_a_bounded_control_comes_near_the_martingale_solution():
    """The best terminal wealth is `1 / y`, or `1 / y + 1 / 2` where the price `y` is below `2 log 2`."""

    def generator(t, x, y, z, gamma):
        best = jnp.where(gamma[0, 0] < 0, jnp.minimum(-0.4 * z[0] / (x[0] * gamma[0, 0]), 30), 30) * x[0]
        return 0.4 * best * z[0] + best**2 / 2 * gamma[0, 0]

    def dual(y):
        spread = (np.log(2 * np.log(2) / y) + np.array([0.08, -0.08])) / 0.4
        return y - np.log(y) - 0.92 + np.array([np.log(2), -y / 2]) @ stats.norm.cdf(spread)

    solution = jp.solve(jp.Problem(generator, lambda x: bonus(x[0]), x0=1.0, horizon=1.0))
    assert solution.value == pytest.approx(optimize.minimize_scalar(dual, bounds=(0.1, 10)).fun, abs=1e-4)
