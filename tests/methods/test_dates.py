"""Events, against closed forms and a sweep by convolution."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, bachelier, black_scholes, heat, normal_cdf
from scipy import signal

import jaxpde as jp

DATES = [0.75, 0.2, 0.5, 0.2]
SMALL = jp.Grid(160)


def swept(terminal, update, dates, start=0.0, drift=0.0, rate=0.0):
    """`u(0, start)` for a Brownian motion over one year, with `u = update(x, u)` on the dates."""
    x = np.arange(-40000, 40000) * 2e-4 + 1e-4
    u, now = terminal(x), 1.0
    for date in [*sorted(set(dates), reverse=True), None]:
        if h := now - (date or 0):
            kernel = np.exp(-((np.arange(-30000, 30001) * 2e-4 + drift * h) ** 2) / (2 * h))
            u = math.exp(-rate * h) * signal.fftconvolve(np.pad(u, 30000, "edge"), kernel / kernel.sum(), "valid")
        u, now = (u, now) if date is None else (update(x, u), date)
    return np.interp(start, x, u)


def drifting(t, x, y, z, gamma):
    return jnp.trace(gamma) / 2 + z.sum() / 2 - 0.1 * y


def put(x):
    return jnp.maximum(-x.sum() / len(x) ** 0.5, 0)


def bermudan(d=1, dates=DATES):
    def generator(t, x, y, z, gamma):
        return drifting(t, x, y, z / d**0.5, gamma)

    return jp.Problem(generator, put, x0=np.zeros(d), horizon=1, events=jp.Exercise(dates, lambda t, x: put(x)))


BERMUDAN = swept(lambda x: np.maximum(-x, 0), lambda x, u: np.maximum(u, -x), DATES, drift=0.5, rate=0.1)


@pytest.mark.parametrize(
    "d, method, steps, tolerance",
    [
        (1, None, None, 2e-6),
        (1, jp.Tree(), 1024, 5e-5),
        (1, jp.Regression(jp.LocalBasis(8)), None, 1e-2),
        (4, jp.Learned(units=12, points=384, iterations=3), None, 5e-4),
    ],
    ids=["grid", "tree", "regression", "learned"],
)
@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_a_bermudan_put(d, method, steps, tolerance):
    solution = jp.solve(bermudan(d), method, steps=steps, key=KEY)
    assert abs(solution.value - BERMUDAN) <= min(solution.error + 1e-7, tolerance)
    assert abs(solution.scheme_value - BERMUDAN) < 0.02
    if solution.method in ("Grid", "Learned"):
        found = solution.bounds
        assert found.lower - 3 * found.lower_standard_error - 1e-5 <= BERMUDAN
        assert found.upper + 3 * found.upper_standard_error + 1e-5 >= BERMUDAN
        assert found.upper - found.lower < 0.005 * BERMUDAN


def test_before_and_after_a_date():
    problem = bermudan()
    solution = pickle.loads(pickle.dumps(jp.solve(problem)))
    after = math.exp(-0.025) * bachelier(1 - 0.125, 0, 0.5)
    np.testing.assert_allclose([solution.evaluate(t, -1) for t in (0.75, 0.75 + 1e-9)], [1, after], rtol=1e-5)
    paths = jp.simulate(problem, solution, key=KEY, paths=4000)
    assert set(np.unique(paths.stopping_time)) == {0.2, 0.5, 0.75, 1} and len(paths.times) == 65 + len(DATES)
    assert abs(paths.value - BERMUDAN) < 3 * paths.standard_error


def test_dates_at_both_ends_and_two_events_on_one():
    """A shift by 0.3 and then a coupon equal to the state, at 0, 0.5 and 1."""
    dates = np.array([1, 0, 0.5])
    events = jp.Event(dates, lambda t, x, u: u(x + 0.3)), jp.Event(dates, lambda t, x, u: x[0] + u(x))
    problem = jp.Problem(heat, lambda x: x[0] ** 2, x0=0, horizon=1, events=events)
    solution = jp.solve(problem, SMALL)
    np.testing.assert_allclose(
        [solution.value, solution.gradient[0]], [0.3 + 0.6 + 0.9 + 0.9**2 + 1, 3 + 1.8], rtol=1e-6
    )
    assert solution.bounds is None
    paths = jp.simulate(problem, solution, key=KEY, paths=1000)
    assert abs(paths.value - solution.value) < 3 * paths.standard_error


@pytest.mark.slow
def test_the_derivative_in_a_dividend_and_its_date():
    def price(cash, date):
        dividend = jp.Event(date, lambda t, x, u: u(x - cash * (1 + t)))
        return jp.solve(jp.Problem(heat, lambda x: jnp.maximum(x[0], 0), x0=0, horizon=1, events=dividend), SMALL).value

    value, slopes = jax.jit(jax.value_and_grad(price, (0, 1)))(0.2, 0.5)
    np.testing.assert_allclose(value, bachelier(-0.3, 0, 1), rtol=2e-5)
    np.testing.assert_allclose(slopes, -normal_cdf(-0.3) * np.array([1.5, 0.2]), rtol=2e-4)


def test_the_gallerys_dividend_in_both_precisions(dtype):
    entry = jp.gallery.load("dividend-call")
    solution = jp.solve(entry.problem)
    assert (
        abs(solution.value - entry.reference)
        <= solution.error
        <= (1e-5 if dtype == "float64" else 1e-3) * entry.reference
    )


@pytest.mark.slow
def test_an_american_call_is_exercised_only_just_before_a_dividend():
    def call(x):
        return jnp.maximum(x[0], 0)

    drop, dates = lambda t, x, u: u(x - 0.4), [0.25, 0.75]
    problem = jp.Problem(heat, call, x0=0, horizon=1, obstacle=lambda t, x: call(x), events=jp.Event(dates, drop))
    reference = swept(lambda x: x.clip(0), lambda x, u: np.maximum(np.interp(x - 0.4, x, u), x), dates)
    solution = jp.solve(problem)
    assert abs(solution.value - reference) <= min(solution.error + 1e-7, 1e-5)
    found = solution.bounds
    assert found.lower < reference < found.upper < reference + 5e-4


@pytest.mark.slow
def test_a_barrier_that_is_watched_on_2520_dates():
    """Broadie, Glasserman and Kou: it is like one that is always watched, 0.5826 of a step's deviation further out."""
    watched = jp.Event(np.arange(1, 2521) / 2520, lambda t, x, u: jnp.where(x[0] < 1, u(x), 0))
    solution = jp.solve(jp.Problem(heat, lambda x: 1.0, x0=0, horizon=1, events=watched))
    assert abs(solution.value - (2 * normal_cdf(1 + 0.5826 / 2520**0.5) - 1)) <= min(solution.error + 1e-5, 1e-4)


@pytest.mark.slow
def test_fixings_of_an_average_that_nothing_else_moves():
    dates = np.arange(1, 5) / 4
    fixing = jp.Event(dates, lambda t, x, u: u(x.at[1].add(x[0] / 4)))
    problem = jp.Problem(
        lambda t, x, y, z, gamma: gamma[0, 0] / 2,
        lambda x: jnp.maximum(x[1] - 5, 0),
        x0=[5, 0],
        horizon=1,
        events=fixing,
    )
    solution, reference = jp.solve(problem), bachelier(0, 0, np.minimum.outer(dates, dates).mean() ** 0.5)
    assert abs(solution.value - reference) <= min(solution.error, 1e-4)


@pytest.mark.parametrize("method, tolerance", [(None, 1e-4), (jp.Tree(), 2e-3)], ids=["grid", "tree"])
def test_a_wild_day_that_nobody_declared(method, tolerance):
    def generator(t, x, y, z, gamma):
        return jnp.where(abs(t - 0.3) < 1 / 730, 1.5, 0.2) ** 2 * x[0] ** 2 * gamma[0, 0] / 2

    solution = jp.solve(jp.Problem(generator, lambda x: jnp.maximum(x[0] - 98, 0), x0=100, horizon=1), method)
    reference = black_scholes(100, 98, math.sqrt(0.04 + (1.5**2 - 0.04) / 365))[0]
    assert abs(solution.value - reference) <= min(solution.error, tolerance)


def test_too_many_undeclared_jumps_widen_the_error():
    def generator(t, x, y, z, gamma):
        return jnp.where(t * 100 % 1 < 0.02, 20, 1) * gamma[0, 0] / 2

    solution = jp.solve(jp.Problem(generator, lambda x: x[0] ** 2, x0=0, horizon=1), SMALL, throw=False)
    assert abs(solution.estimate - 1.38) <= solution.error


def test_a_dividend_can_take_a_price_through_a_wall():
    """Within the slab `u = x` until the date, and nothing changes it at the wall, whose value is its place."""
    wall, drop = jp.Dirichlet(jp.Between(0, low=-1), -1.0), jp.Event(1, lambda t, x, u: u(x - 0.5))
    solution = jp.solve(jp.Problem(heat, jnp.sum, x0=0, horizon=1, boundary=wall, events=drop), SMALL)
    np.testing.assert_allclose(solution.value, bachelier(0, -0.5, 1) - bachelier(-2, -0.5, 1) - 1, rtol=1e-5)


@pytest.mark.parametrize(
    "events, error, message",
    [
        (lambda: jp.Event([0.5, 1.5]), ValueError, "1.5 is not between 0 and the horizon"),
        (lambda: jp.Exercise([-0.1], lambda t, x: 0.0), ValueError, "not between"),
        (lambda: jp.Event([np.nan]), ValueError, "not between"),
        (lambda: jp.Event([[0.5]]), ValueError, "one date or a list"),
        (lambda: jp.Exercise([0.5], put), TypeError, r"\(t, x\)"),
        (lambda: jp.Exercise([0.5], lambda t, x: x), ValueError, "must return a scalar"),
        (lambda: jp.Event([0.5], lambda t, x, u: u(x[0])), ValueError, "one point of shape"),
        (lambda: jp.Event([0.5], lambda t, x, u: jax.grad(u)(x)[0]), TypeError, "cannot differentiate"),
        (lambda: jp.Event([0.5], lambda t, x, u: jax.lax.map(u, x[None]).sum()), TypeError, "inside a loop"),
        (lambda: [0.5], TypeError, "must be an Event"),
    ],
)
def test_bad_events(events, error, message):
    with pytest.raises(error, match=message):
        jp.solve(jp.Problem(heat, jnp.sum, x0=[0, 0], horizon=1, events=events()))


@pytest.mark.parametrize("method, steps", [(jp.Tree(), 100), (jp.Regression(jp.Polynomial(2)), 3)])
def test_steps_that_cannot_land_on_the_dates(method, steps):
    with pytest.raises(ValueError, match="To land on"):
        jp.solve(bermudan(), method, steps=steps, key=KEY)
