"""What can be done with a solve by `Grid`: the rest of its `Solution`, transformations, and other precisions."""

import math
import re

import helpers
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from matplotlib import pyplot

import jaxpde as jp

FELLER_FAILS = np.array([1.5768, 0.0398, 0.5751, -0.5711, 0.0175])


def market(volatility, spot=100.0):
    def payoff(s):
        return jnp.maximum(s[0] - 100, 0)

    return jp.models.uncertain_volatility(payoff, spot=spot, horizon=1, volatility=(0.1, volatility), rate=0.05)


@pytest.fixture(scope="module")
def call():
    """The payoff is convex, so its upper price is Black and Scholes's at the top volatility."""
    problem = market(0.2)
    return problem, jp.solve(problem, region=jp.Region(x=(60, 160)))


def test_derivatives_and_other_points(call):
    _, solution = call
    price, delta = helpers.black_scholes(100, 100, 0.2, 0.05)
    assert abs(solution.value - price) <= solution.error < 1e-3
    np.testing.assert_allclose(solution.gradient, [delta], rtol=1e-5)
    np.testing.assert_allclose(solution.hessian, [[math.exp(-(0.35**2) / 2) / math.sqrt(2 * math.pi) / 20]], rtol=1e-4)
    for t, spot in [(0, 60), (0, 160), (0.37, 91), (0.9, 104)]:
        expected = helpers.black_scholes(spot, 100, 0.2, 0.05, 1 - t)[0]
        np.testing.assert_allclose(solution.evaluate(t, spot), expected, atol=float(solution.error))
    with pytest.warns(jp.AccuracyWarning, match="outside the region"):
        assert np.isnan(solution.evaluate(0, 1e5))
    assert f"Grid, {solution.steps} steps" in repr(solution) and isinstance(solution.steps, int)


def test_controls_paths_and_pictures(call):
    problem, solution = call
    np.testing.assert_allclose(jp.models.feedback(problem, solution, 0.5, 110).volatility, [0.2])
    np.testing.assert_allclose(jp.models.pair(problem, solution)[1], 20 * solution.gradient, rtol=1e-10)
    paths = jp.simulate(problem, solution, key=KEY, paths=500)
    assert abs(paths.value - solution.value) < 4 * paths.standard_error < 0.2
    assert np.isfinite(jp.plot.slice(solution).lines[0].get_ydata()).sum() > 100
    pyplot.close("all")


def test_paths_stop_at_a_natural_edge_and_the_scheme_can_be_passed_back():
    """G is NaN below zero, which most of these paths reach."""

    def generator(t, x, y, z, gamma):
        return jnp.sqrt(x[0]) ** 2 * gamma[0, 0] / 2

    problem = jp.Problem(generator, lambda x: x[0] ** 2, x0=0.2, horizon=1)
    solution = jp.solve(problem)
    assert abs(solution.value - 0.24) <= solution.error < 1e-5
    paths = jp.simulate(problem, solution, key=KEY, paths=200)
    assert np.isfinite(paths.Y).all() and paths.X.min() >= 0 and np.median(paths.X[:, -1]) < 0.05
    assert solution.analysis.degenerate
    np.testing.assert_allclose(jp.solve(problem, jp.Grid(), scheme=solution.scheme).value, solution.value, rtol=1e-12)


@pytest.mark.slow
def test_the_scheme_suits_the_tree():
    def generator(t, x, y, z, gamma):
        return jnp.maximum(0.01 * x**2 * gamma, 0.04 * x**2 * gamma) / 2

    problem = jp.Problem(generator, lambda x: jnp.maximum(x - 100, 0), x0=100, horizon=1)
    solution = jp.solve(problem)
    assert solution.analysis.monotone and solution.scheme.coordinates.state.all()
    np.testing.assert_allclose(solution.analysis.Lambda, 4, rtol=1e-6)
    again = jp.solve(problem, scheme=solution.scheme)
    assert again.method == "Tree" and abs(again.value - solution.value) <= again.error + solution.error < 1e-2


def test_steps_and_tol():
    problem, exact = helpers.heat_problem(), math.exp(-0.25)
    coarse = jp.solve(problem, jp.Grid(), steps=30)
    assert coarse.steps == 32 and 1e-9 < abs(coarse.value - exact) <= coarse.error
    fine = jp.solve(problem, jp.Grid(), steps=30, tol=float(coarse.error) / 2)
    assert fine.steps == 64 and abs(fine.value - exact) <= fine.error <= coarse.error / 2
    # The finest run is of second order, and extrapolation removes most of its error.
    assert abs(coarse.value - exact) < abs(coarse.scheme_value - exact) / 2
    np.testing.assert_allclose((coarse.scheme_value - exact) / (fine.scheme_value - exact), 4, rtol=0.2)


def test_jit_and_vmap_give_the_same_answer(call):
    def solve(volatility):
        return jp.solve(market(volatility), region=jp.Region(x=(60, 160)))

    batch = helpers.quick_jit(jax.vmap(solve))(jnp.array([0.2, 0.7]))
    np.testing.assert_allclose(batch.value[0], call[1].value, rtol=1e-8)
    prices, deltas = np.array([helpers.black_scholes(100, 100, volatility, 0.05) for volatility in (0.2, 0.7)]).T
    assert (np.abs(batch.value - prices) <= batch.error).all() and batch.steps[0] == call[1].steps
    np.testing.assert_allclose(batch.gradient[:, 0], deltas, rtol=1e-4)
    assert batch.analysis.Lambda.shape == (2,)


@pytest.mark.slow
def test_the_gradient_of_a_heston_price():
    def price(parameters):
        return jp.solve(helpers.heston(parameters), jp.Grid((64, 40))).value

    value, slopes = helpers.quick_jit(jax.value_and_grad(price))(FELLER_FAILS)
    np.testing.assert_allclose(value, helpers.heston_call(*FELLER_FAILS), rtol=1e-4)
    ends = np.array([[helpers.heston_call(*(FELLER_FAILS + k * h)) for k in (1, -1)] for h in 1e-5 * np.eye(5)])
    np.testing.assert_allclose(slopes, (ends[:, 0] - ends[:, 1]) / 2e-5, rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_in_a_moving_frame():
    def value(v):
        drift, x0, horizon = v
        return jp.solve(jp.Problem(lambda t, x, y, z, g: drift * z + 0.01 * g, jnp.sin, x0=x0, horizon=horizon)).value

    def exact(v):
        return jnp.sin(v[1] + v[0] * v[2]) * jnp.exp(-0.01 * v[2])

    point = jnp.array([40, 0.3, 1.5])
    np.testing.assert_allclose(helpers.quick_jit(jax.grad(value))(point), jax.grad(exact)(point), rtol=1e-6)


def test_second_derivatives_are_right_or_refused():
    def value(variance, payoff=jnp.cos):
        return jp.solve(jp.Problem(lambda t, x, y, z, g: variance * g / 2, payoff, x0=0, horizon=1)).value

    np.testing.assert_allclose(helpers.quick_jit(jax.jacfwd(jax.jacfwd(value)))(1.0), math.exp(-0.5) / 4, rtol=1e-5)
    with pytest.raises(NotImplementedError, match="solution.hessian"):
        jax.eval_shape(jax.grad(jax.grad(lambda variance: value(variance, jnp.abs))), 1.0)


@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_float32_is_solved_and_lowers_for_accelerators(dtype):
    def price(parameters):
        return jp.solve(jp.Problem(generator(parameters), lambda x: 1.0, x0=parameters[2], horizon=20), throw=False)

    def generator(parameters):
        return lambda t, x, y, z, g: parameters[0] * x * g / 2 + (parameters[1] - 0.3 * x) * z - x * y

    parameters, reference = jnp.array([0.25**2, 0.015, 0.03], jnp.float32), jp.gallery.load("cir-bond").reference
    solution = price(parameters)
    assert solution.value.dtype == jnp.float32 and abs(solution.value - reference) <= solution.error < 1e-4
    gradient = jax.jit(jax.value_and_grad(lambda parameters: price(parameters).value))
    program = jax.export.export(gradient, platforms=["cuda", "tpu"])(parameters).mlir_module()
    assert not re.findall(r"f64|custom_call @\w*callback", program)
    assert all("HIGHEST, HIGHEST" in line for line in program.splitlines() if "stablehlo.dot_general" in line)
