"""The tree, against exact values of the scheme and closed forms."""

import math

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpde as jp
from jaxpde import gallery

# Example 6.1 reduces to one dimension, where these values of u_h(0, x0) were computed on the whole lattice.
EXACT = {
    "figure 1": {20: -0.729847, 40: -0.740283, 160: -0.748286},
    "formula": {20: -0.717055, 40: -0.733639, 160: -0.746577},
    "epsilon": {20: -0.762849, 40: -0.757053},
}


@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
@pytest.mark.parametrize("steps", [20, 160])
def test_example_1_has_the_exact_values(steps):
    entry = gallery.load("example-6.1")
    figure = jp.solve(entry.problem, steps=steps, scheme=jp.Scheme(1 / 4, 1))
    formula = jp.solve(entry.problem, steps=steps, scheme=entry.scheme)
    assert abs(figure.scheme_value - EXACT["figure 1"][steps]) < 2e-6
    assert abs(formula.scheme_value - EXACT["formula"][steps]) < 2e-6
    assert abs(figure.value - math.sin(18)) <= figure.error
    if steps == 160:
        assert abs(figure.value - math.sin(18)) < 2e-5 and figure.analysis.monotone
        np.testing.assert_allclose(figure.gradient, np.full(3, math.cos(18)), atol=1e-4)
        np.testing.assert_allclose(figure.hessian, np.full((3, 3), -math.sin(18)), atol=1e-4)


def test_example_1_regularised_has_the_exact_value_and_warns():
    entry = gallery.load("example-6.1-epsilon")
    with pytest.warns(jp.MonotonicityWarning, match="not monotone"):
        solution = jp.solve(entry.problem, steps=40, scheme=entry.scheme)
    assert abs(solution.scheme_value - EXACT["epsilon"][40]) < 2e-6


@pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
def test_a_full_sigma0_with_cross_terms_matches_recursion_over_all_paths():
    def generator(t, x, y, z, gamma):
        return 0.6 * gamma[0, 0] + 0.4 * gamma[1, 1] + jnp.sin(gamma[0, 1]) / 4 + jnp.cos(t + x[1]) * z[0] - y**2

    problem = jp.Problem(generator, lambda x: jnp.sin(x[0] - 2 * x[1]) + jnp.abs(x[0]), x0=[0.1, 0.4], horizon=0.1)
    sigma0 = np.array([[1.0, 0.3], [-0.2, 0.9]])
    solution = jp.solve(problem, steps=3, scheme=jp.Scheme(0.3, sigma0))
    np.testing.assert_allclose(solution.scheme_value, helpers.scheme_value(problem, 0.3, sigma0, 3), atol=1e-12)


def test_the_scheme_has_order_one():
    problem, scheme = helpers.heat_problem(2), jp.Scheme(0.25, 0.9)
    coarse, fine = (jp.solve(problem, steps=n, scheme=scheme).scheme_value - math.exp(-0.5) for n in (16, 64))
    assert abs(math.log(coarse / fine, 4) - 1) < 0.15


def test_four_dimensions():
    solution = jp.solve(helpers.heat_problem(4, 0.2), jp.Tree(), steps=8)
    assert abs(solution.value - math.exp(-0.4)) <= solution.error < 1e-3


def test_a_call_spread_under_uncertain_volatility(dtype):
    entry = gallery.load("geometric-spread-1")
    solution = jp.solve(entry.problem, jp.Tree())
    assert solution.value.dtype == solution.error.dtype == dtype and solution.analysis.monotone
    assert abs(solution.value - entry.reference) <= {"float32": 2e-4, "float64": 1e-4}[dtype] * entry.reference
    assert abs(solution.value - entry.reference) <= solution.error + entry.uncertainty


@pytest.mark.parametrize("payoff", ["call", "digital"])
def test_the_error_holds_wherever_a_kink_or_a_jump_falls(payoff):
    def solve(strike):
        terminal = (lambda x: jnp.maximum(x - strike, 0)) if payoff == "call" else (lambda x: x > strike)
        return jp.solve(jp.Problem(helpers.heat, terminal, x0=0, horizon=1), steps=128)

    strikes = np.linspace(0.03, 0.9, 12)
    solutions = jax.jit(jax.vmap(solve))(strikes)
    exact = [helpers.bachelier(0, k, 1) if payoff == "call" else helpers.normal_cdf(-k) for k in strikes]
    assert (np.abs(solutions.value - np.array(exact)) <= solutions.error).all()
    assert solutions.error.max() < {"call": 3e-4, "digital": 2e-3}[payoff]


def test_a_strong_drift_widens_the_lattice_or_is_named():
    problem = jp.Problem(lambda t, x, y, z, g: g / 2 + 15 * z, lambda x: jax.nn.sigmoid(x - 15), x0=0, horizon=1)
    at_rest = jp.Scheme(1 / 3, 1)
    solution = jp.solve(problem, scheme=at_rest)
    assert abs(solution.value - 0.5) <= solution.error < 1e-3
    narrow = jp.solve(problem, jp.Tree(width=7.0), scheme=at_rest, throw=False)
    assert narrow.result == jp.RESULTS.lattice_too_narrow and np.isnan(narrow.value)
    with pytest.raises(jp.SolveError, match="width"):
        jp.solve(problem, jp.Tree(width=7.0), scheme=at_rest)


def test_a_degenerate_diffusion_is_regularised_and_says_so():
    generator = helpers.Uncertain(jnp.array(0.0), jnp.array(1.0))
    problem = jp.Problem(generator, lambda x: jnp.maximum(x[0], 0) - jnp.abs(x[1] - 1), x0=[0, 0], horizon=1)
    solution = jp.solve(problem, steps=128)
    assert solution.analysis.degenerate and solution.analysis.monotone and (solution.scheme.epsilon > 0).all()
    assert "regularised" in repr(solution)
    assert abs(solution.value - helpers.bachelier(0, 0, 1) + 1) <= solution.error < 1e-3


def test_merton():
    problem = jp.Problem(lambda t, x, y, z, g: -0.18 * z**2 / g, lambda x: -jnp.exp(-x / 2), x0=1, horizon=1)
    solution = jp.solve(problem, jp.Tree())
    assert abs(solution.value + math.exp(-0.68)) <= solution.error < 1e-5


def test_evaluate_covers_the_region_and_is_nan_beyond():
    solution = jp.solve(helpers.heat_problem(), jp.Tree(), region=jp.Region(x=(-4, 4)))
    for t, x in [(0, -4), (0, 3.3), (0.21, 1.0), (0.5, 0.4)]:
        np.testing.assert_allclose(solution.evaluate(t, x), math.exp((t - 0.5) / 2) * math.cos(x), atol=1e-5)
    np.testing.assert_allclose(jax.grad(solution.evaluate, 1)(0.1, 1.0), -math.exp(-0.2) * math.sin(1), atol=1e-5)
    for t, x in [(0, 1e3), (0.6, 0)]:
        with pytest.warns(jp.AccuracyWarning, match="outside the region"):
            assert np.isnan(solution.evaluate(t, x))
    assert np.isfinite(solution.evaluate(0.6, 0, extrapolate=True))


def test_tol_refines_or_says_that_it_was_not_met():
    problem = helpers.heat_problem()
    solution = jp.solve(problem, steps=8, scheme=jp.Scheme(0.25, 0.9), tol=1e-5)
    assert solution.steps > 8 and abs(solution.value - math.exp(-0.25)) <= solution.error <= 1e-5
    with pytest.raises(jp.SolveError, match="budget"):
        jp.solve(problem, steps=8, scheme=jp.Scheme(0.25, 0.9), tol=1e-14, budget=1e-3)
    unmet = jp.solve(problem, steps=8, scheme=jp.Scheme(0.25, 0.9), tol=1e-14, budget=1e-3, throw=False)
    assert unmet.result == jp.RESULTS.tolerance_not_met and np.isnan(unmet.value)
    assert abs(unmet.estimate - math.exp(-0.25)) <= unmet.error


def test_an_unstable_scheme_is_named():
    with pytest.raises(jp.SolveError, match="blew up"):
        jp.solve(jp.Problem(helpers.heat, jnp.abs, x0=0, horizon=1), steps=64, scheme=jp.Scheme(1 / 3, 0.2))
