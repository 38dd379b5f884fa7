"""Problems written in prices, and changes of variables."""

import math

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpde as jp
from jaxpde._solve.request import read_functions


def in_prices(t, x, y, z, gamma):
    q = x**2 * jnp.diag(gamma)
    return jnp.sum(jnp.maximum(0.01 * q, 0.04 * q)) / 2 + 0.05 * (x @ z - y)


def call(x):
    return jnp.maximum(x[0] - 100, 0)


def test_prices_need_no_settings_and_results_are_in_prices():
    problem = jp.Problem(in_prices, call, x0=100, horizon=1)
    solution = jp.solve(problem, steps=512, region=jp.Region(x=(80, 125)))
    price, delta = helpers.black_scholes(100, 100, 0.2, 0.05)
    assert isinstance(solution.scheme.coordinates, jp.LogCoordinates) and solution.analysis.monotone
    assert abs(solution.value - price) <= solution.error < 1e-3
    np.testing.assert_allclose(solution.gradient, [delta], rtol=1e-3)
    np.testing.assert_allclose(solution.hessian, [[math.exp(-(0.35**2) / 2) / math.sqrt(2 * math.pi) / 20]], rtol=1e-2)
    np.testing.assert_allclose(solution.evaluate(0, 120), helpers.black_scholes(120, 100, 0.2, 0.05)[0], rtol=1e-4)
    # The scheme carries its coordinates, so it can be given back.
    assert jp.analyse(problem, solution.scheme, steps=512).monotone


def test_only_the_coordinates_that_call_for_it_are_changed_in_many_dimensions():
    is_price = np.arange(30) % 3 == 0

    def generator(t, x, y, z, gamma):
        return 0.02 * jnp.sum(jnp.where(is_price, x**2, 1) * jnp.diag(gamma))

    analysis = jp.analyse(jp.Problem(generator, call, x0=np.full(30, 100), horizon=1))
    assert analysis.scheme.coordinates.state.tolist() == is_price.tolist()
    assert analysis.monotone and analysis.Lambda == pytest.approx(1)


def test_the_users_own_change_of_variables_and_the_derivative_through_it():
    """`sinh W` solves `dX = X/2 dt + √(1 + X²) dW`."""

    def value(x0):
        problem = jp.Problem(
            lambda t, x, y, z, gamma: ((1 + x**2) * gamma + x * z) / 2,
            lambda x: jnp.cos(jnp.arcsinh(x)),
            x0=x0,
            horizon=1,
            coordinates=jp.Coordinates(jnp.arcsinh, jnp.sinh),
        )
        return jp.solve(problem, steps=64).value

    exact = jax.value_and_grad(lambda x0: math.exp(-0.5) * jnp.cos(jnp.arcsinh(x0)))
    np.testing.assert_allclose(jax.value_and_grad(value)(2.0), exact(2.0), rtol=1e-4)


def test_bad_coordinates_are_named():
    with pytest.raises(ValueError, match="positive"):
        jp.Problem(in_prices, call, x0=[100, 0], horizon=1, coordinates=jp.LogCoordinates())
    with pytest.raises(ValueError, match="inverse"):
        jp.Problem(in_prices, call, x0=2, horizon=1, coordinates=jp.Coordinates(jnp.log, jnp.sinh))
    with pytest.raises(ValueError, match="positive.*`region`"):
        problem = jp.Problem(in_prices, call, x0=100, horizon=1, coordinates=jp.LogCoordinates())
        jp.solve(problem, region=jp.Region(x=(0, 200)))


def heat(t, x, y, z, gamma):
    return jnp.trace(gamma) / 2


def bell(x):
    return jnp.exp(-x @ x)


@pytest.mark.parametrize(
    ("generator", "terminal", "sign"),
    [
        (heat, bell, 1),
        (heat, lambda x: -jnp.exp(x @ x / 20), -1),
        (heat, lambda x: bell(x - 1) + bell(x + 1), 1),
        (lambda t, x, y, z, gamma: jnp.trace(gamma) + y * (1 - y), bell, 1),
        (lambda t, x, y, z, gamma: jnp.trace(gamma) - 1, bell, 0),
        (heat, lambda x: x[0] ** 2 * bell(x), 0),
        (heat, lambda x: x[0] * bell(x), 0),
        (heat, lambda x: 1 + bell(x), 0),
        (heat, lambda x: bell(x) ** 30, 0),
        (lambda t, x, y, z, gamma: x[0] ** 2 * gamma[0, 0] + x[0] * z[1], lambda x: 1 - x[1], 0),
    ],
    ids=["density", "risk", "mixture", "growth", "source", "touches", "crosses", "floor", "underflows", "carried"],
)
def test_the_logarithm_of_u_is_taken_only_if_it_keeps_clear_of_zero(generator, terminal, sign):
    problem = jp.Problem(generator, terminal, x0=np.full(5, 0.2), horizon=1)
    problem, _ = read_functions(problem, None, jp.Region(), "all")
    assert (getattr(problem.coordinates, "value", None) or 0) == sign


@pytest.mark.parametrize(
    ("source", "sign"),
    [(lambda z: -1.5 * z ** (2 / 3), -1), (lambda z: 1.5 * z ** (2 / 3), 0), (lambda z: -1.0, 0)],
    ids=["consumption", "drain", "out of proportion"],
)
def test_a_source_allows_the_logarithm_if_it_feeds_u_in_proportion(source, sign):
    def generator(t, x, y, z, gamma):
        return -((x[1] * z[0]) ** 2) / (2 * gamma[0, 0]) + 0.01 * gamma[1, 1] + source(z[0])

    problem = jp.Problem(generator, lambda x: -(x[0] ** -2) / 2, x0=[2, 0.3], horizon=10)
    problem, _ = read_functions(problem, None, jp.Region(), "all")
    assert (getattr(problem.coordinates, "value", None) or 0) == sign


@pytest.mark.parametrize(
    ("strength", "source", "terminal", "sign"),
    [
        (1, 0, lambda x: 1 + 0 * x[0], 1),
        (1, 0, lambda x: jnp.sin(x.sum()) / 2 - 2, -1),
        (1, 0, lambda x: 1 + x @ x, 1),
        (1e-3, 0, lambda x: 1 + x @ x, 0),
        (1, -1, lambda x: 1 + x @ x, 0),
        (1, 0, lambda x: x.sum() ** 2, 0),
        (1, 0, lambda x: 1 + x[0], 0),
    ],
    ids=["constant", "negative", "moment", "weak", "drained", "touches", "crosses"],
)
def test_a_potential_calls_for_the_logarithm_if_it_shapes_u_more_than_g_does(strength, source, terminal, sign):
    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) / 2 - strength * (x @ x) * y + source

    problem = jp.Problem(generator, terminal, x0=np.full(5, 0.2), horizon=1)
    problem, _ = read_functions(problem, None, jp.Region(), "all")
    assert (getattr(problem.coordinates, "value", None) or 0) == sign


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_a_harmonic_oscillator_matches_mehlers_kernel():
    d, x0 = 10, np.linspace(-0.5, 0.8, 10)

    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) / 2 - (x @ x) * y / 2

    problem = jp.Problem(generator, lambda x: 1 + jnp.sin(x.sum() / d**0.5) / 2, x0=x0, horizon=1)
    solution = jp.solve(problem, key=helpers.KEY)
    mass = math.cosh(1) ** (-d / 2) * math.exp(-math.tanh(1) * x0 @ x0 / 2)
    truth = mass * (1 + math.sin(x0.sum() / d**0.5 / math.cosh(1)) * math.exp(-math.tanh(1) / 2) / 2)
    assert abs(solution.value - truth) <= solution.error < 1e-4 * truth


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_a_density_that_is_a_millionth_of_its_first_peak():
    d, x0 = 12, np.linspace(-2, 2, 12)
    method = jp.Learned(units=8, points=256, paths=4096)
    solution = jp.solve(jp.Problem(heat, bell, x0=x0, horizon=1), method, key=helpers.KEY)
    assert abs(solution.value - 3 ** (-d / 2) * math.exp(-x0 @ x0 / 3)) <= solution.error < 1e-4 * solution.value
