"""First-order equations under `Learned`, where every path from `x0` is the same path."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxpde as jp
from jaxpde._methods.sampling.dynamics import Coefficients, moved
from jaxpde._problem import Equation, Region
from jaxpde._scheme.probes import survey
from jaxpde._support import Stream

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
X0 = np.linspace(-1.7, 1.9, 4)


def steered(t, x, y, z, gamma):
    return -z @ z / 2


def bowl(x):
    return x @ x / 2


def starts(generator, terminal=bowl, x0=X0):
    equation = Equation(jp.Problem(generator, terminal, x0=x0, horizon=1))
    cloud = survey(equation, (equation.x0, equation.x0), Region(), Stream.from_key(None), fan=True).cloud
    return np.sqrt(3 * cloud.variance[0])


def test_paths_fan_out_only_along_axes_without_noise():
    widths = starts(lambda t, x, y, z, gamma: -z @ z / 2 + gamma[0, 0] + gamma[1, 1])
    assert (widths[:2] < 1e-12).all() and (widths[2:] > 0.1).all()


def test_the_fan_stays_where_g_is_defined():
    widths = starts(steered, lambda x: -jnp.log(x).sum(), np.full(4, 0.5))
    assert (widths > 0.1).all() and (widths < 0.55).all()


def test_a_twin_that_has_strayed_does_not_slow_the_paths():
    equation = Equation(jp.Problem(steered, bowl, x0=X0, horizon=1))
    x, drift = jnp.zeros((3, 4)).at[2].set(1e-3), jnp.ones((3, 4)).at[2].set(0.9)
    held = Coefficients._make([None] * len(Coefficients._fields))._replace(drift=drift)
    np.testing.assert_allclose(moved(equation, 0.1, x, held, jnp.full(3, 0.1), 0 * x, None, None, 1)[:2], 0.1)


def test_paths_that_stand_still_are_not_taken_to_miss_a_payoff():
    """The least volatility is zero, and a convex g makes it the worst case."""
    problem = jp.Problem(lambda t, x, y, z, gamma: jnp.minimum(jnp.trace(gamma), 0), bowl, x0=X0, horizon=1)
    solution = jp.solve(problem, jp.Regression(jp.Polynomial(2), paths=4096), steps=2, key=KEY)
    assert abs(solution.value - bowl(X0)) <= solution.error < 1e-6


def test_an_eikonal_equation():
    """At unit speed, the best path heads straight for the bottom of the bowl."""
    problem = jp.Problem(lambda t, x, y, z, gamma: -jnp.linalg.norm(z), bowl, x0=X0, horizon=1)
    solution = jp.solve(problem, jp.Learned(units=8, points=512, paths=4096), key=KEY)
    assert abs(solution.value - (np.linalg.norm(X0) - 1) ** 2 / 2) <= solution.error < 1e-3


@pytest.mark.slow
def test_the_lowest_of_three_bowls():
    """By the Hopf-Lax formula each bowl keeps its floor, and its curvature is halved."""
    centres, floors = np.random.default_rng(0).normal(size=(3, 8)), np.array([0, 0.3, 0.6])
    x0 = np.linspace(-1.7, 1.9, 8)
    problem = jp.Problem(steered, lambda x: (((x - centres) ** 2).sum(axis=1) / 2 + floors).min(), x0=x0, horizon=1)
    solution, truth = jp.solve(problem, key=KEY), (((x0 - centres) ** 2).sum(axis=1) / 4 + floors).min()
    assert abs(solution.value - truth) <= solution.error < 0.01 * truth
