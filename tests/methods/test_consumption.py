"""Consumption and investment with a premium that reverts, where g says little of what to do long before the end."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_solves
from scipy.integrate import solve_ivp

import jaxpde as jp
from jaxpde._methods.sampling.endless import Record, extrapolated
from jaxpde._problem import Equation, Region
from jaxpde._scheme.probes import survey
from jaxpde._scheme.stand_in import StandIn
from jaxpde._support import Stream

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
RATE, PATIENCE, PULL, MEAN, NOISE, AVERSION, X0 = 0.02, 0.03, 0.3, 0.3, 0.1, 3, np.array([2, 0.35])
SMALL, LOGS = jp.Learned(units=16, points=512, paths=4096), jp.LogCoordinates([True, False], value=-1)


def market(x, y, z, gamma):
    """One noise moves the stock, and its premium `x[1]` the other way."""
    invested = -((x[1] * z[0] - NOISE * gamma[0, 1]) ** 2) / (2 * gamma[0, 0])
    return invested + RATE * x[0] * z[0] + PULL * (MEAN - x[1]) * z[1] + NOISE**2 * gamma[1, 1] / 2 - PATIENCE * y


def power(t, x, y, z, gamma):
    return market(x, y, z, gamma) + AVERSION / (1 - AVERSION) * z[0] ** (1 - 1 / AVERSION)


def logarithmic(t, x, y, z, gamma):
    return market(x, y, z, gamma) - jnp.log(z[0]) - 1


def utility(x):
    return x[0] ** (1 - AVERSION) / (1 - AVERSION)


def wachter(bequest, horizon):
    """Wachter (2002): wealth over consumption is an integral of exponentials of quadratics in the premium."""
    tilt = (1 - AVERSION) / AVERSION
    pull = PULL + tilt * NOISE

    def strip(a, b, c, _):
        return np.exp(a * X0[1] ** 2 / 2 + b * X0[1] + c)

    def rates(t, v):
        a, b = v[:2]
        growth = PULL * MEAN * b + NOISE**2 * (b**2 + a) / 2 + tilt * RATE - PATIENCE / AVERSION
        bend = (NOISE * a) ** 2 - 2 * pull * a + tilt / AVERSION
        return bend, (NOISE**2 * a - pull) * b + PULL * MEAN * a, growth, strip(*v)

    v = solve_ivp(rates, (0, horizon), np.zeros(4), rtol=1e-11, atol=1e-13).y[:, -1]
    return utility(X0) * (v[3] + bequest ** (1 / AVERSION) * strip(*v)) ** AVERSION


def test_the_stand_in_follows_the_weight_of_a_logarithmic_utility():
    logs = jp.LogCoordinates([True, False])
    problem = jp.Problem(logarithmic, lambda x: 0.01 * jnp.log(x[0]), x0=X0, horizon=10, coordinates=logs)
    gains, left = (
        StandIn.aged(Equation(problem), 5, jnp.array([-1.0, 0])).gain,
        np.exp(-PATIENCE * np.linspace(10, 0, 5)),
    )
    np.testing.assert_allclose(0.01 * gains, (1 - left) / PATIENCE + 0.01 * left, rtol=0.03)


def test_the_probes_do_not_consume_for_years_as_if_the_end_were_near():
    """Wealth falls about in proportion to the time left. Under g's own control it would fall by e^46."""
    equation = Equation(jp.Problem(power, lambda x: 0.01 * utility(x), x0=X0, horizon=10, coordinates=LOGS))
    cloud = survey(equation, (equation.x0, equation.x0), Region(), Stream.from_key(None), fan=True).cloud
    assert 0.3 < np.exp(cloud.at(jnp.array(0.5))[0][0]) / X0[0] < 0.8


def test_the_time_scale_is_that_of_the_solution_and_not_of_the_guess():
    """The guess would consume everything in a year, and nothing holds wealth in."""
    assert Equation(jp.Stationary(power, x0=X0, guess=utility, coordinates=LOGS)).horizon > 20
    logs = jp.LogCoordinates([True, False])
    problem = jp.Stationary(logarithmic, x0=X0, guess=lambda x: jnp.log(x[0]), coordinates=logs)
    assert Equation(problem).horizon == pytest.approx(2 / PATIENCE, rel=0.1)


@pytest.mark.parametrize("mixes", [True, False])
def test_a_tail_is_in_doubt_only_if_the_paths_still_spread(mixes):
    equation, times = Equation(jp.Stationary(logarithmic, x0=X0, guess=utility)), np.linspace(0, 1, 33)[:, None]
    weights, sources = np.exp(-times) * np.ones(64), np.linspace(-1, 1, 64)
    reach = np.column_stack([1 - np.exp(-20 * times), 1 - np.exp(-20 * times) if mixes else times])
    record = Record(*map(jnp.asarray, ((1 - weights) * sources, weights, weights**0, -(weights**0), reach)))
    error = extrapolated(equation, record, jnp.full(32, 1 / 32), 64)[2].error(1.0)
    assert error < 1e-12 if mixes else error > np.exp(-1) * sources.std()


@pytest.mark.slow
def test_a_small_bequest():
    truth = wachter(0.01, 10)
    assert_solves(jp.Problem(power, lambda x: 0.01 * utility(x), x0=X0, horizon=10), truth, 1e-4 * -truth, SMALL)


@pytest.mark.slow
def test_a_life_without_end():
    truth = wachter(0, 1500)
    assert_solves(jp.Stationary(power, x0=X0, guess=utility), truth, 1e-4 * -truth, SMALL)
