"""`jit`, `vmap` and `grad` over the whole solve."""

import functools
import math

import equinox as eqx
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxpde as jp

SMALL = {
    "tree": jp.Tree(),
    "regression": jp.Regression(jp.Polynomial(4), 2048),
    "learned": jp.Learned(units=8, points=256, paths=4096, iterations=2),
}


def exponential(high, x0, horizon=0.5, slope=1.0):
    """g is convex, so the value is `exp(slope Σ x0 + slope² high² horizon)`."""
    generator = helpers.Uncertain(jnp.asarray(0.2), jnp.asarray(high))
    return jp.Problem(generator, lambda x: jnp.exp(slope * x.sum()), x0=x0, horizon=horizon)


def methods(slow):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name == slow)) for name in SMALL]


@pytest.mark.parametrize("name", methods(slow="regression"))
def test_jit_vmap_and_grad_compose_and_trace_once(name):
    traces = []

    def value(parameters, x0):
        traces.append(None)
        high, horizon, slope = parameters
        solution = jp.solve(exponential(high, x0, horizon, slope), SMALL[name], steps=8, key=KEY)
        return solution.value, solution

    run = helpers.quick_jit(jax.vmap(jax.value_and_grad(value, (0, 1), has_aux=True)))
    for shift in (0.0, 0.05):
        parameters, x0 = (
            np.array([[0.3, 0.5, 1], [0.35, 0.4, 0.8]]) + shift,
            np.array([[0, 0.1], [0.2, -0.3]]) + shift,
        )
        (values, solutions), (by_parameters, by_x0) = run(parameters, x0)
        high, horizon, slope = parameters.T
        exact = np.exp(slope * x0.sum(axis=1) + slope**2 * high**2 * horizon)
        assert (np.abs(values - exact) <= solutions.error).all() and solutions.error.max() < 2e-3
        rates = [
            2 * slope**2 * high * horizon,
            slope**2 * high**2,
            x0.sum(axis=1) + 2 * slope * high**2 * horizon,
        ]
        np.testing.assert_allclose(by_parameters, (exact * rates).T, rtol=0.02, atol=2e-3)
        np.testing.assert_allclose(by_x0, np.outer(exact * slope, [1, 1]), rtol=2e-3)
    np.testing.assert_allclose(solutions.gradient, by_x0, rtol=0.02)
    assert len(traces) == 1


@pytest.mark.parametrize("name", methods(slow="learned"))
def test_forward_mode_and_the_filtered_forms_at_a_tie(name):
    """g is flat in its second coordinate, so the maximum in G ties there at every point."""

    def value(generator):
        problem = jp.Problem(generator, lambda x: x[0] ** 2, x0=np.zeros(2), horizon=0.5)
        return jp.solve(problem, SMALL[name], steps=4, key=KEY).value

    point, direction = (helpers.Uncertain(*jnp.array(bounds)) for bounds in ([0.2, 0.3], [1.0, 2.0]))
    found = helpers.quick_jit(lambda point: eqx.filter_jvp(value, (point,), (direction,)))(point)
    np.testing.assert_allclose(found, [0.3**2 * 0.5, 2 * 0.3], rtol=0.01)


def test_each_stage_compiles_once_and_new_parameter_values_compile_nothing():
    def solve(high, x0):
        problem = jp.Problem(helpers.Uncertain(jnp.array(0.2), jnp.array(high)), helpers.wave, x0=x0, horizon=1)
        return float(jp.solve(problem, steps=16).value)

    jax.clear_caches()
    with helpers.Compiles() as compiles:
        first = solve(0.3, 0.0)
    stages = [name for name in compiles.names if name.startswith("jit(_")]
    assert "jit(_run)" in stages and len(stages) == len(set(stages))
    with helpers.Compiles() as compiles:
        second = solve(0.4, 3.0)
    assert not compiles.names and first > 0 > second


def test_a_changed_global_is_not_answered_from_the_cache():
    settings = {"variance": 1.0, "weights": np.ones(1)}

    def generator(t, x, y, z, gamma):
        return settings["variance"] * gamma / 2

    problem = jp.Problem(generator, lambda x: settings["weights"] @ jnp.cos(x), x0=0, horizon=1)
    np.testing.assert_allclose(jp.solve(problem, steps=16).value, math.exp(-0.5), rtol=1e-4)
    settings["variance"] = 0.5
    np.testing.assert_allclose(jp.solve(problem, steps=16).value, math.exp(-0.25), rtol=1e-4)
    settings["weights"] = np.full(1, 3.0)
    np.testing.assert_allclose(jp.solve(problem, steps=16).value, 3 * math.exp(-0.25), rtol=1e-4)


def test_tree_gradients_in_the_scheme_match_central_differences():
    def value(parameters):
        return jp.solve(helpers.heat_problem(), steps=16, scheme=jp.Scheme(*parameters)).scheme_value

    point = jnp.array([0.25, 0.9])
    differences = [(value(point + step) - value(point - step)) / 2e-5 for step in 1e-5 * jnp.eye(2)]
    np.testing.assert_allclose(jax.grad(value)(point), differences, rtol=1e-5)


def test_a_digital_has_its_delta_and_refuses_its_strike():
    def value(x0, strike):
        return jp.solve(jp.Problem(helpers.heat, lambda x: x > strike, x0=x0, horizon=1), steps=256).value

    np.testing.assert_allclose(jax.grad(value)(0.1, 0.4), math.exp(-0.045) / math.sqrt(2 * math.pi), rtol=1e-3)
    with pytest.raises(NotImplementedError, match="jump"):
        jax.grad(value, 1)(0.1, 0.4)


@pytest.mark.slow
def test_a_second_derivative_is_right_or_refused():
    def value(x0, variance=1.0, payoff=jnp.cos, method=SMALL["tree"], generator=lambda gamma: gamma):
        problem = jp.Problem(lambda t, x, y, z, gamma: variance * generator(gamma) / 2, payoff, x0=x0, horizon=1)
        return jp.solve(problem, method, steps=16, key=KEY).value

    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(value))(0.0), -math.exp(-0.5), rtol=1e-4)
    for changes in (
        {"payoff": lambda x: jnp.maximum(x, 0)},
        {"generator": lambda gamma: jnp.maximum(gamma, 2 * gamma)},
        {"method": SMALL["regression"]},
    ):
        delta = jax.jit(jax.grad(functools.partial(value, **changes)))
        for argument in (0, 1):
            with pytest.raises(NotImplementedError, match="solution.hessian"):
                jax.eval_shape(jax.grad(delta, argument), 0.0, 1.0)


def test_sampled_methods_refuse_derivatives_that_they_cannot_give():
    def solve(p, x0):
        return jp.solve(exponential(0.3, x0), SMALL["regression"], steps=2, scheme=jp.Scheme(p, 0.25), key=KEY)

    with pytest.raises(NotImplementedError, match="sample ξ"):
        jax.eval_shape(jax.grad(lambda p: solve(p, 0.0).value), 0.3)
    with pytest.raises(NotImplementedError, match="only `value`"):
        jax.eval_shape(jax.grad(lambda x0: solve(0.3, x0).evaluate(0.1, 0.0)), 0.0)


def test_a_failure_under_jit_raises_or_sets_the_result():
    def solve(sign, throw):
        problem = jp.Problem(lambda t, x, y, z, g: sign * g, helpers.wave, x0=0, horizon=1)
        return jp.solve(problem, steps=8, throw=throw)

    quiet = helpers.quick_jit(jax.vmap(lambda sign: solve(sign, False)))(jnp.array([0.5, -0.5]))
    assert (quiet.result == jp.RESULTS.not_parabolic).tolist() == [False, True]
    assert np.isnan(quiet.value).tolist() == [False, True]
    with pytest.raises(eqx.EquinoxRuntimeError, match="not parabolic"):
        eqx.filter_jit(lambda sign: solve(sign, True).value)(jnp.array(-0.5))
