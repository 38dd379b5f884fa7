"""Jumps, against series and characteristic functions."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, bachelier, black_scholes, heat, quick_jit
from jax.scipy.special import log_ndtr
from scipy import linalg, stats

import jaxpde as jp


def call(d=1, rate=2.0, mean=-0.3, spread=0.4):
    """On a Brownian motion with normal jumps, along the diagonal."""
    jumps = jp.Jumps(rate, lambda t, x, e: jnp.full(d, (mean + spread * e[0]) / d**0.5))
    return jp.Problem(heat, lambda x: jnp.maximum(x.sum() / d**0.5, 0), x0=np.zeros(d), horizon=1, jumps=jumps)


def series(rate=2.0, mean=-0.3, spread=0.4):
    return sum(stats.poisson.pmf(n, rate) * bachelier(n * mean, 0, (1 + n * spread**2) ** 0.5) for n in range(200))


def test_mertons_put_in_both_precisions(dtype):
    assert_solves(jp.gallery.load("merton-jumps-1").problem, 3.149026, 1e-5 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("numbers", [(2.0, -0.3, 0.4), (60.0, 0.01, 0.1), (0.5, 2.0, 0.0), (0.0, 1.0, 1.0)])
def test_rare_frequent_and_fixed_jumps(numbers):
    assert_solves(call(1, *numbers), series(*numbers), 1e-5)


@pytest.mark.parametrize(
    "d, method, tolerance", [(2, jp.Grid(48), 1e-4), (6, jp.Learned(units=12, iterations=3), 3e-4)]
)
@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_all_coordinates_jump_together(d, method, tolerance):
    solution = assert_solves(call(d), series(), tolerance, method)
    paths = jp.simulate(call(d), solution, key=KEY, paths=4000, steps=16)
    assert abs(paths.value - series()) < 3 * paths.standard_error
    assert abs(paths.X[:, -1].sum(axis=1).var() / d - 1.5) < 0.1 and abs(solution.scheme_value - series()) < 0.02


def test_two_sources_two_marks_a_changing_rate_and_a_move_that_reads_another_coordinate():
    """The mean square of the first coordinate gains `rate · E[move²]` from each."""
    jumps = (
        jp.Jumps(lambda t, x: 2 * t, lambda t, x, e: jnp.array([0.3 * x[1] * e[0], 0])),
        jp.Jumps(0.5, lambda t, x, e: jnp.array([0.2 * (e[0] - e[1]), 0]), marks=2),
    )
    problem = jp.Problem(heat, lambda x: x[0] ** 2, x0=[1, 1], horizon=1, jumps=jumps)
    assert_solves(problem, 2 + 0.09 * (1 + 2 / 3) + 0.5 * 0.08, 1e-4, jp.Grid(32))


def test_a_jump_to_default():
    """A call is then Black and Scholes's, with the rate of default added to that of interest."""
    market = {"spot": 100, "horizon": 1, "volatility": 0.2, "rate": 0.05, "dividends": -0.3}
    default = jp.Jumps(0.3, lambda t, x, e: -x)
    problem = jp.models.uncertain_volatility(lambda s: jnp.maximum(s[0] - 100, 0), **market, jumps=default)
    assert_solves(problem, black_scholes(100, 100, 0.2, 0.35)[0], 1e-4)


def test_an_american_put():
    """Against Bermudan puts, stepped by Fourier transforms and extrapolated in the number of dates."""
    known = jp.gallery.load("merton-jumps-1").problem
    stated = {"x0": 100, "horizon": 0.25, "jumps": known.jumps, "obstacle": lambda t, x: 100 - x[0]}
    solution = jp.solve(jp.Problem(known.generator, known.terminal, **stated))

    x, h = np.arange(-(2**13), 2**13) * 8e-4, 0.25
    k, payoff = 2 * np.pi * np.fft.rfftfreq(len(x), 8e-4), np.maximum(-100 * np.expm1(x), 0)
    drift = 0.05 - 0.15**2 / 2 - 0.1 * math.expm1(-0.9 + 0.45**2 / 2)
    symbol = 1j * k * drift - (0.15 * k) ** 2 / 2 + 0.1 * np.expm1(-0.9j * k - (0.45 * k) ** 2 / 2) - 0.05

    def bermudan(dates):
        u = payoff
        for _ in range(dates):
            u = np.maximum(np.fft.irfft(np.fft.rfft(u) * np.exp(h / dates * symbol)), payoff)
        return u[len(x) // 2]

    assert abs(solution.value - (2 * bermudan(256) - bermudan(128))) < 2e-4 and solution.error < 2e-4


def test_ruin_by_a_claim_that_lands_beyond_the_wall():
    """Exponential claims at the rate 1, a premium of 2 and a little noise. Ruin is a sum of two exponentials."""
    roots = np.roots([0.125, -2.125, 1])
    weights = np.linalg.solve([[1, 1], 1 / (1 - roots)], [1, 1])
    stated = {"boundary": jp.Dirichlet(jp.Between(0, low=0), 1.0), "jumps": jp.Jumps(1, lambda t, x, e: log_ndtr(e))}
    problem = jp.Problem(
        lambda t, x, y, z, gamma: gamma[0, 0] / 8 + 2 * z[0], lambda x: 0.0, x0=2, horizon=70, **stated
    )
    solution = assert_solves(problem, weights @ np.exp(-2 * roots), 1e-5)
    paths = jp.simulate(problem, solution, key=KEY, paths=2000, steps=1024)
    assert abs(np.mean(paths.stopping_time < 70) - solution.value) < 0.035


def test_a_double_barrier_that_jumps_can_clear():
    """Against Galerkin's method in sines, on a Brownian motion that dies outside [0, π]."""
    x, k = np.pi * (np.arange(2000) + 0.5) / 2000, np.arange(1, 101)
    sines, landing = np.sin(k[:, None] * x) / 1000**0.5, np.pi / 2000 * stats.norm.pdf(x - x[:, None], -0.5, 0.8)
    evolved = linalg.expm(2 * sines @ landing @ sines.T - np.diag(k**2 / 2 + 2)) @ sines @ np.maximum(x - 1, 0)
    walls, jumps = jp.Dirichlet(jp.Between(0, 0, np.pi)), jp.Jumps(2, lambda t, x, e: 0.8 * e - 0.5)
    problem = jp.Problem(heat, lambda x: jnp.maximum(x[0] - 1, 0), x0=1.5, horizon=1, boundary=walls, jumps=jumps)
    assert_solves(problem, np.sin(1.5 * k) @ evolved / 1000**0.5, 1e-5)


def test_transformations_reach_the_rate_and_the_move():
    def price(numbers):
        return jp.solve(call(1, *numbers), jp.Grid(96), steps=32).value

    numbers = np.array([[2.0, -0.3, 0.4], [0.5, 0.2, 0.8]])
    values, slopes = quick_jit(jax.vmap(jax.value_and_grad(price)))(numbers)
    np.testing.assert_allclose(values, [series(*own) for own in numbers], rtol=1e-4)
    expected = [[(series(*own + step) - series(*own - step)) / 2e-4 for step in 1e-4 * np.eye(3)] for own in numbers]
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


def test_a_rate_that_turns_negative_where_the_state_goes():
    problem = jp.Problem(heat, jnp.sum, x0=0.5, horizon=1, jumps=jp.Jumps(lambda t, x: x[0], lambda t, x, e: e))
    with pytest.raises(jp.SolveError, match="negative where the state goes"):
        jp.solve(problem, jp.Grid(32))


@pytest.mark.parametrize("method", [jp.Tree(), jp.Regression(jp.Polynomial(2)), "own model", jp.Grid()])
def test_a_method_that_cannot_names_one_that_can(method):
    method = jp.Learned(eqx.nn.MLP(1, "scalar", 4, 1, key=KEY)) if method == "own model" else method
    problem = jp.Problem(heat, jnp.sum, x0=0, horizon=1, jumps=jp.Jumps(1, lambda t, x, e: e.sum(), marks=4))
    with pytest.raises(ValueError, match=r"Use `Learned\(\)`"):
        jp.solve(problem, method, key=KEY)


@pytest.mark.parametrize(
    "jumps, error, message",
    [
        (lambda: jp.Jumps(-1, lambda t, x, e: x), ValueError, "not negative"),
        (lambda: jp.Jumps(lambda t, x: x[0] - 1, lambda t, x, e: x), ValueError, "must not be negative"),
        (lambda: jp.Jumps([1, 2], lambda t, x, e: x), ValueError, "one number"),
        (lambda: jp.Jumps(lambda t, x: x, lambda t, x, e: x), ValueError, "must return a scalar"),
        (lambda: jp.Jumps(1, lambda t, x, e: e[0]), ValueError, r"vector of shape \(2,\)"),
        (lambda: jp.Jumps(1, lambda x, e: x), TypeError, r"\(t, x, e\)"),
        (lambda: jp.Jumps(1, lambda t, x, e: x, marks=0), ValueError, "positive"),
        (lambda: 0.1, TypeError, "must be a Jumps"),
    ],
)
def test_bad_jumps(jumps, error, message):
    with pytest.raises(error, match=message):
        jp.Problem(heat, jnp.sum, x0=[0, 0], horizon=1, jumps=jumps())
