"""Dividends that grow for ever. Their paths never mix, and much of their value lies beyond any that is drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_solves

import jaxpde as jp
from jaxpde._methods.learned.powers import find_exponents
from jaxpde._methods.learned.quadratic import Quadratic, solve_quadratic
from jaxpde._problem import Equation

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
RATE, GROWTH, NOISE, X0 = 0.06, np.linspace(0.01, 0.035, 4), np.linspace(0.15, 0.3, 4), np.linspace(1, 2, 4)
COVARIANCE = (0.3 + 0.7 * np.eye(4)) * np.outer(NOISE, NOISE)
SMALL, CENTRE, SCALE = jp.Learned(units=16, points=512, paths=4096), jnp.log(X0), jnp.full(4, 0.5)
MOVES = 0.5 * np.random.default_rng(0).normal(size=(16, 4))


def perpetuity(dividend, growth=GROWTH, **stated):
    def generator(t, x, y, z, gamma):
        return jnp.sum(COVARIANCE * jnp.outer(x, x) * gamma) / 2 + (growth * x) @ z - RATE * y + dividend(x)

    return jp.Stationary(generator, x0=X0, **stated)


def in_logarithms(dividend, growth=GROWTH):
    return Equation(perpetuity(dividend, growth, coordinates=jp.LogCoordinates(True)))


def worth(powers):
    """Gordon's formula: a product of powers of the prices grows at a constant rate."""
    growth = powers @ GROWTH + (powers @ COVARIANCE @ powers - powers @ NOISE**2) / 2
    return np.prod(X0**powers) / (RATE - growth)


def test_a_bent_quadratic_has_the_derivatives_of_its_value():
    half = np.random.default_rng(0).normal(size=(5, 5))
    history = solve_quadratic(in_logarithms(jnp.sum), CENTRE, SCALE).history
    model = Quadratic(jnp.broadcast_to(half + half.T, history.shape), CENTRE, SCALE, None, jnp.array([0.5, 0, -1, 2]))
    pattern, x = in_logarithms(jnp.sum).pattern, CENTRE + MOVES[0]

    def jet(x):
        return jax.tree.map(lambda a: a[0], model.jets(jnp.array(0.5), x[None], pattern)[0])

    for found, expected in zip(jet(x), pattern.jet(lambda x: jet(x).y, x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("dividend", [lambda p: p.sum(), lambda p: (p + p**2 / 3).sum()])
def test_the_exponents_are_those_of_the_dividend(dividend):
    powers = np.array([1, 0.7, -0.5, 0.3])
    exponents, fits = find_exponents(in_logarithms(lambda x: dividend(x**powers)), CENTRE, SCALE, MOVES, 1e-6)
    assert fits
    np.testing.assert_allclose(exponents, powers * SCALE, rtol=1e-6)


def test_a_source_that_is_no_power_bends_nothing():
    exponents, fits = find_exponents(in_logarithms(lambda x: jnp.sin(3 * x).sum()), CENTRE, SCALE, MOVES, 1e-2)
    assert not fits and not exponents.any()


def test_a_dividend_that_outgrows_its_discount_gets_no_negative_price():
    """Gordon's formula would give one, and it solves the equation."""
    assert jnp.isfinite(solve_quadratic(in_logarithms(jnp.sum), CENTRE, SCALE, SCALE).history).all()
    assert jnp.isnan(solve_quadratic(in_logarithms(jnp.sum, GROWTH + 0.03), CENTRE, SCALE, SCALE).history).any()


@pytest.mark.slow
def test_a_sum_of_dividends():
    truth = sum(map(worth, np.eye(4)))
    assert_solves(perpetuity(jnp.sum), truth, 1e-4 * truth, SMALL)


@pytest.mark.slow
def test_a_product_of_dividends():
    powers = np.array([0.5, 0.3, 0.3, 0.1])
    assert_solves(perpetuity(lambda x: jnp.prod(x**powers)), worth(powers), 1e-4 * worth(powers), SMALL)
