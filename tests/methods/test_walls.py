"""Walls, against closed forms."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, heat, normal_cdf
from matplotlib import pyplot
from scipy import integrate, optimize, special

import jaxpde as jp


def market(volatility, rate):
    return lambda t, x, y, z, gamma: (volatility * x[0]) ** 2 * gamma[0, 0] / 2 + rate * (x[0] * z[0] - y)


def knock_out(spot=100.0, top=125.0, volatility=0.15, rate=0.03, horizon=1.0, bottom=None):
    wall = jp.Dirichlet(jp.Between(0, bottom, top))
    return jp.Problem(
        market(volatility, rate), lambda x: jnp.maximum(x[0] - 100, 0), x0=spot, horizon=horizon, boundary=wall
    )


def up_and_out(spot, top, volatility=0.15, rate=0.03):
    """By reflection, from the price of the call's part below the barrier."""

    def below(spot):
        low, high = ((math.log(spot / level) + rate) / volatility + volatility / 2 for level in (100, top))
        shares, bonds = (normal_cdf(low - s) - normal_cdf(high - s) for s in (0, volatility))
        return spot * shares - 100 * math.exp(-rate) * bonds

    return below(spot) - (top / spot) ** (2 * rate / volatility**2 - 1) * below(top**2 / spot)


def assert_solves(problem, reference, tolerance, method=None):
    solution = jp.solve(problem, method, key=KEY)
    assert abs(solution.value - reference) <= min(solution.error, tolerance) and solution.error <= 10 * tolerance
    return solution


@pytest.mark.parametrize("spot, price", [(90.0, 1.822512), (100.0, 3.294087), (110.0, 3.221591)])
def test_an_up_and_out_call(spot, price):
    assert abs(up_and_out(spot, 125) - price) < 1e-6
    assert_solves(knock_out(spot), up_and_out(spot, 125), 1e-5 * price)


@pytest.mark.parametrize("volatility, price", [(0.15, 4.3515), (0.25, 6.1644), (0.35, 7.0373)])
def test_haugs_double_barriers(volatility, price):
    """The series of images gives more digits than he prints."""
    variance, drift = volatility**2 / 4, (0.1 - volatility**2 / 2) / 4
    shifts, top = 2 * math.log(3) * np.arange(-3, 4), math.log(1.5)

    def paid(s):
        density = np.exp(-((s - shifts) ** 2) / (2 * variance)) - np.exp(
            -((s - 2 * top - shifts) ** 2) / (2 * variance)
        )
        return math.expm1(s) * math.exp(drift * (s - drift / 2) / variance) * density.sum()

    reference = 100 * math.exp(-0.025) * integrate.quad(paid, 0, top)[0] / math.sqrt(2 * math.pi * variance)
    assert abs(reference - price) < 1e-4
    assert_solves(knock_out(100.0, 150.0, volatility, 0.1, 0.25, 50.0), reference, 1e-5 * price)


def test_the_solution_stops_at_the_wall():
    problem = knock_out()
    solution = jp.solve(problem)
    np.testing.assert_allclose(solution.evaluate(0, 124.5), up_and_out(124.5, 125), rtol=1e-4)
    with pytest.warns(jp.AccuracyWarning):
        assert jnp.isnan(solution.evaluate(0, 125.5))
    paths = jp.simulate(problem, solution, key=KEY, paths=4000)
    drift, top = 0.03 - 0.15**2 / 2, math.log(1.25)
    chance = normal_cdf((drift - top) / 0.15) + 1.25 ** (2 * drift / 0.15**2) * normal_cdf((-drift - top) / 0.15)
    assert paths.X.max() <= 125 + 1e-9 and abs(np.mean(paths.X[:, -1] > 125 - 1e-9) - chance) < 0.02
    assert abs(paths.value - solution.value) < 3 * paths.standard_error + 0.02
    assert [
        line.get_xdata()[0] for line in jp.plot.slice(solution).lines if line.get_label() == "wall"
    ] == pytest.approx([125])
    assert jp.plot.paths(paths)[0].lines[-1].get_ydata()[0] == 125
    pyplot.close("all")


def test_a_start_on_the_wall_and_a_wall_out_of_reach():
    assert jp.solve(knock_out(125.0)).value == 0
    assert_solves(knock_out(top=1e4), up_and_out(100, 1e4), 1e-4)


def test_transformations_reach_the_barrier():
    def price(top):
        return jp.solve(knock_out(top=top), jp.Grid(128), steps=64, throw=False).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(price)))(jnp.array([110.0, 125.0, 90.0]))
    np.testing.assert_allclose(values[:2], [up_and_out(100, top) for top in (110, 125)], rtol=2e-4)
    expected = [(up_and_out(100, top + 1e-3) - up_and_out(100, top - 1e-3)) / 2e-3 for top in (110, 125)]
    np.testing.assert_allclose(slopes[:2], expected, rtol=1e-3)
    assert jnp.isnan(values[2])  # The start is outside.


def test_data_that_move_on_a_slab_and_round_a_period(dtype):
    """`u = exp(x + t/2) sin(y + t)`, under a drift along the period."""

    def exact(t, x):
        return jnp.exp(x[0] + t / 2) * jnp.sin(x[1] + t)

    def generator(t, x, y, z, gamma):
        return jnp.where((x[1] >= 0) & (x[1] <= 2 * jnp.pi), jnp.trace(gamma) / 2 - z[1] - y / 2, jnp.nan)

    walls = jp.Dirichlet(jp.Between(0, low=0), exact), jp.Neumann(jp.Between(0, high=1), exact)
    start = jnp.array([0.9, 6.2])
    boundary = (*walls, jp.Periodic(jp.Between(1, 0, 2 * math.pi)))
    problem = jp.Problem(generator, lambda x: exact(1, x), x0=start, horizon=1, boundary=boundary)
    solution = assert_solves(problem, exact(0, start), 1e-4, jp.Grid(32))
    np.testing.assert_allclose(solution.evaluate(0.5, [1, 7]), exact(0.5, jnp.array([1, 7])), rtol=1e-3)


@pytest.mark.slow
def test_curved_walls_of_both_kinds_under_correlation():
    """A ring, held inside and with a slope outside. `u = exp(x + y/2 - 0.875 t)`."""

    def exact(t, x):
        return jnp.exp(x[0] + x[1] / 2 - 0.875 * t)

    def slope(t, x):
        return exact(t, x) * (x[0] + x[1] / 2) / jnp.linalg.norm(x)

    def generator(t, x, y, z, gamma):
        return (jnp.trace(gamma) + gamma[0, 1]) / 2

    walls, start = (
        (jp.Dirichlet(lambda x: x @ x - 0.09, exact), jp.Neumann(lambda x: 1 - x @ x, slope)),
        jnp.array([0.7, -0.69]),
    )
    problem = jp.Problem(generator, lambda x: exact(0.5, x), x0=start, horizon=0.5, boundary=walls)
    assert_solves(problem, exact(0, start), 1e-4)


def test_a_wall_steers_a_state_that_has_no_noise():
    """The least time in which to leave an interval. g gives no hint of the way out."""
    wall = jp.Dirichlet(jp.Between(0, -1, 1))
    problem = jp.Problem(lambda t, x, y, z, gamma: 1 - abs(z[0]), lambda x: 0.0, x0=0.3, horizon=2, boundary=wall)
    assert_solves(problem, 0.7, 1e-4, jp.Grid(64))


def stays_in_ball(d, radius, horizon):
    """The chance, for a Brownian path from this distance to the centre of the unit ball."""
    order, scan = d / 2 - 1, np.arange(0.5, 200, 0.5)
    brackets = scan[special.jv(order, scan) * special.jv(order, scan + 0.5) < 0]
    zeros = np.array([optimize.brentq(lambda s: special.jv(order, s), a, a + 0.5) for a in brackets])
    shapes = special.jv(order, zeros * radius) / (radius**order * zeros * special.jv(order + 1, zeros))
    return 2 * shapes @ np.exp(-(zeros**2) * horizon / 2)


@pytest.mark.parametrize("d, tolerance", [(2, 5e-5), pytest.param(6, 1e-3, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_steering_to_stay_in_a_ball(d, tolerance):
    def generator(t, x, y, z, gamma):
        return (jnp.trace(gamma) - z @ z) / 2

    wall, stays = jp.Dirichlet(lambda x: 1 - x @ x, 1.0), stays_in_ball(d, 0.4, 1 / d)
    problem = jp.Problem(generator, lambda x: 0.0, x0=np.full(d, 0.4 / d**0.5), horizon=1 / d, boundary=wall)
    method = jp.Grid() if d == 2 else jp.Learned(units=16, points=768, iterations=6)
    assert_solves(problem, -math.log(stays + (1 - stays) / math.e), tolerance, method)


@pytest.mark.slow
def test_queues_that_reflect():
    """Each is a Brownian motion's absolute value, whose local time is charged at the rate 0.3."""
    start, walls = np.linspace(0.1, 0.8, 5), [jp.Neumann(jp.Between(i, low=0), 0.3) for i in range(5)]
    mean = np.array([x * (2 * normal_cdf(x) - 1) + 2 * math.exp(-(x**2) / 2) / math.sqrt(2 * math.pi) for x in start])
    problem, reference = jp.Problem(heat, jnp.sum, x0=start, horizon=1, boundary=walls), sum(1.3 * mean - 0.3 * start)
    solution = assert_solves(problem, reference, 2e-3, jp.Learned(units=8, points=256, iterations=1))
    paths = jp.simulate(problem, solution, key=KEY, paths=2000)
    assert paths.X.min() >= 0 and abs(paths.value - reference) < 3 * paths.standard_error + 0.01


def test_a_builder_with_coordinates_an_obstacle_and_a_wall():
    """An American call is never exercised early, except just below a barrier. So it is a European one with a rebate."""

    def call(american, value):
        wall = jp.Dirichlet(jp.Between(0, high=125), value)
        market = {"spot": 100, "horizon": 1, "volatility": 0.2, "rate": 0.03, "american": american, "boundary": wall}
        return jp.solve(jp.models.uncertain_volatility(lambda s: jnp.maximum(s[0] - 100, 0), **market)).value

    np.testing.assert_allclose(call(True, 0.0), call(False, 25.0), rtol=2e-5)


@pytest.mark.parametrize("method", [jp.Tree(), jp.Regression(jp.Polynomial(2)), "own model"])
def test_a_method_that_cannot_names_one_that_can(method):
    method = jp.Learned(eqx.nn.MLP(1, "scalar", 4, 1, key=KEY)) if method == "own model" else method
    with pytest.raises(ValueError, match=r"Use `(Grid|Learned)\(\)`"):
        jp.solve(knock_out(), method, key=KEY)


@pytest.mark.parametrize(
    "boundary, error, message",
    [
        (lambda: jp.Dirichlet(jp.Between(0, 1, 2)), ValueError, "outside the domain"),
        (lambda: jp.Neumann(lambda x: x @ x - 1), ValueError, "outside the domain"),
        (lambda: jp.Dirichlet(jp.Between(0, 1, -1)), ValueError, "is empty"),
        (lambda: jp.Dirichlet(jp.Between(2, -1, 1)), ValueError, "out of range"),
        (lambda: jp.Dirichlet(jp.Between(0)), ValueError, "needs a finite"),
        (lambda: jp.Dirichlet(lambda x: 1 - x), ValueError, "must return a scalar"),
        (lambda: jp.Dirichlet(lambda x: x @ x < 1), TypeError, "not a comparison"),
        (lambda: jp.Dirichlet(jp.Between(0, -1, 1), lambda x: 0), TypeError, r"\(t, x\)"),
        (lambda: jp.Dirichlet(jp.Between(0, -1, 1), [0, 1]), ValueError, "one finite number"),
        (lambda: jp.Periodic(jp.Between(0, low=0)), TypeError, "both ends"),
        (lambda: (jp.Periodic(jp.Between(0, 0, 1)), jp.Neumann(jp.Between(0, 0))), ValueError, "is periodic"),
        (lambda: jp.Between(0, -1, 1), TypeError, "must be a Dirichlet"),
    ],
)
def test_bad_walls(boundary, error, message):
    with pytest.raises(error, match=message):
        jp.Problem(heat, jnp.sum, x0=[0, 0], horizon=1, boundary=boundary())
