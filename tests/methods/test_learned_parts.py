"""Small problems of each kind that one part of the built-in model is there for."""

import math

import equinox as eqx
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxpde as jp
from jaxpde._methods.base import Surface
from jaxpde._methods.learned import lines
from jaxpde._methods.learned.least_squares import only_step
from jaxpde._methods.learned.links import Graph, seed_links
from jaxpde._methods.sampling import correct
from jaxpde._problem import Equation
from jaxpde._scheme import Cloud
from jaxpde._support import Stream
from jaxpde._tracing import pools_of
from jaxpde.gallery import _structured

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
TINY = jp.Learned(units=8, points=256, paths=4096, iterations=2)


def assert_solves(entry, solution):
    miss = abs(solution.value - entry.reference)
    assert miss <= entry.target and miss <= solution.error + entry.uncertainty and solution.error <= 5 * entry.target


@pytest.mark.parametrize(
    "build",
    [
        _structured.max_call,
        pytest.param(_structured.chain, marks=pytest.mark.slow),
        pytest.param(_structured.heston_factors, marks=pytest.mark.slow),
    ],
)
def test_a_maximum_a_chain_and_an_orthant(build):
    entry = build(4)
    solution = jp.solve(entry.problem, jp.Learned(units=24, points=768), key=KEY)
    assert_solves(entry, solution)
    assert abs(solution.scheme_value / entry.reference - 1) < 0.05


@pytest.mark.slow
@pytest.mark.slow
def test_a_dense_regulator():
    entry = _structured.dense_regulator(6)
    assert_solves(entry, jp.solve(entry.problem, jp.Learned(units=16, points=512, paths=8192), key=KEY))


def steered(t, x, y, z, gamma):
    """`exp(-u)` solves the heat equation."""
    return (jnp.trace(gamma) - z @ z) / 2


@pytest.mark.slow
def test_a_mixture_whose_nearest_valley_is_not_the_whole_story():
    centres, weights = np.array([[1.2, 0, 0, 0], [-1, 1, 0, 0], [0, -1, 1, 0.5]]), np.array([0.2, 0.5, 0.3])
    variances = np.array([[0.15] * 4, [0.2] * 4, [0.1, 0.2, 0.3, 0.4]])

    def exact(x, tau):
        exponents = jnp.sum((x - centres) ** 2 / (variances + tau) + np.log(variances + tau), axis=1) / 2
        return -jax.nn.logsumexp(np.log(weights) - exponents)

    solution = jp.solve(jp.Problem(steered, lambda x: exact(x, 0), x0=np.zeros(4), horizon=1), TINY, steps=4, key=KEY)
    assert abs(solution.value - exact(np.zeros(4), 1)) <= solution.error < 1e-3


@pytest.mark.parametrize("cost", [1.0, np.array([2.0, 2, 0, 0])], ids=["along the noise", "along half of it"])
def test_the_forward_pass_removes_its_bias_or_owns_up_to_it(cost):
    """The model is zero, and u is linear, with the source `-Σ cost · slope² / 2`."""

    class Nothing(Surface):
        def __call__(self, t, x):
            return 0 * x.sum()

        def covers(self, t, x):
            return jnp.array(True)

    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) / 2 - jnp.sum(cost * z**2) / 2

    problem = jp.Problem(generator, lambda x: 0.3 * x.sum(), x0=np.zeros(4), horizon=1)
    found = correct(helpers.task_of(problem, jp.Learned()), Nothing(), True, 2**15, 8)
    miss, error = abs(found.value + 0.18), sum(jax.tree.leaves(found.errors))
    assert miss <= error and (miss < 0.01 if np.ndim(cost) == 0 else error < 10 * miss)


def test_a_payoff_that_no_path_reaches_is_not_a_sure_zero():
    problem = jp.Problem(helpers.heat, lambda x: jnp.maximum(x.sum() - 12, 0), x0=np.zeros(4), horizon=1)
    with pytest.warns(jp.AccuracyWarning, match="No path"):
        solution = jp.solve(problem, jp.Regression(jp.Polynomial(1), paths=4096), steps=2, key=KEY)
    truth = 2 * (math.exp(-18) / math.sqrt(2 * math.pi) - 3 * math.erfc(6 / math.sqrt(2)))
    assert abs(solution.value - truth) <= solution.error < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpde.AccuracyWarning")
def test_a_payoff_that_the_probes_miss_and_a_few_paths_reach():
    """The strike is 3.2 standard deviations out. Bachelier's formula gives the value."""
    problem = jp.Problem(helpers.heat, lambda x: jnp.maximum(x.sum() - 6.4, 0), x0=np.zeros(4), horizon=1)
    solution = jp.solve(problem, TINY, key=KEY)
    truth = 2 * (math.exp(-(3.2**2) / 2) / math.sqrt(2 * math.pi) - 1.6 * math.erfc(3.2 / math.sqrt(2)))
    assert abs(solution.value - truth) <= solution.error < 10 * truth


@pytest.mark.slow
@pytest.mark.slow
def test_a_batch_of_longer_derivatives_can_be_traced():
    def price(high):
        def generator(t, x, y, z, gamma):
            return jnp.maximum(jnp.diag(gamma), high * jnp.diag(gamma)).sum()

        return jp.solve(jp.Problem(generator, lambda x: abs(x.sum()), x0=np.zeros(4), horizon=1), key=KEY).value

    assert jax.eval_shape(jax.vmap(jax.grad(price)), jnp.array([2.0, 3.0])).shape == (2,)


@pytest.mark.slow
def test_a_small_derivative_that_rare_paths_decide():
    """The mean of the log prices solves an equation of its own, with a tenth of the diffusion."""

    def price(high, d):
        def generator(t, x, y, z, gamma):
            q = d / 10 * jnp.diag(gamma) - z
            return jnp.sum(jnp.maximum(0.1**2 * q, high**2 * q)) / 2

        x0 = np.full(d, math.log(100))
        problem = jp.Problem(generator, lambda x: jnp.clip(jnp.exp(x.mean()) - 90, 0, 20), x0=x0, horizon=1)
        return jp.solve(problem, key=KEY).value

    value, slope = jax.value_and_grad(price)(0.2, 10)
    np.testing.assert_allclose(slope, (price(0.201, 1) - price(0.199, 1)) / 0.002, rtol=0.01)
    np.testing.assert_allclose(value, price(0.2, 10), rtol=1e-9)


def equation_of(terminal, generator=helpers.heat):
    return Equation(jp.Problem(generator, terminal, x0=np.ones(5), horizon=1))


def with_own_derivative(function):
    custom = jax.custom_jvp(function)
    custom.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return custom


@pytest.mark.parametrize(
    ("terminal", "kinds"),
    [
        (lambda x: jnp.maximum(jnp.exp(x).max() - 1, 0), ["max"]),
        (lambda x: jnp.maximum(np.arange(1.0, 6) @ jnp.exp(x), x.min()), ["sum", "min"]),
        (lambda x: jnp.prod(x > 0) * 1.0, ["min"]),
        (lambda x: jnp.split(x, [3])[0].max(), ["max"]),
        (lambda x: jnp.log2(x).sum(), ["sum"]),
        (lambda x: jnp.sin(x.sum()), []),  # A ridge already.
        (lambda x: jnp.diff(x).max(), []),
        (lambda x: jnp.exp(-((x - np.eye(5)[:2]) ** 2).sum(axis=1)).sum(), ["blend"]),
        (lambda x: jax.nn.logsumexp(-((x - np.eye(5)[:2]) ** 2).sum(axis=1)), ["blend"]),
        (with_own_derivative(lambda x: jnp.sin(x).sum() + x.max()), ["sum", "max"]),
    ],
)
def test_sums_and_maxima_are_found_in_g(terminal, kinds):
    equation = equation_of(terminal)
    assert [pool.kind for pool in pools_of(equation.terminal, not equation.kinked)] == kinds


def test_a_sum_in_a_custom_derivative_has_slopes_beside_a_callback():
    @jax.custom_jvp
    def foreign(x):
        return jax.pure_callback(np.sinh, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")

    foreign.defjvps(lambda change, _, x: change * jnp.cosh(x))
    g = equation_of(lambda x: foreign(x)[0] + with_own_derivative(lambda x: jnp.sin(x).sum())(x)).terminal
    (pool,), x = pools_of(g, False), np.arange(5.0)
    np.testing.assert_allclose(jax.jacfwd(lambda x: pool.terms(g, x))(x), np.diag(np.cos(x)), atol=1e-12)


def diffusing(t, x, y, z, gamma):
    return (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x) @ z + jnp.trace(gamma)


@pytest.mark.parametrize(
    ("terminal", "generator", "first", "count"),
    [
        (lambda x: jnp.sum(jnp.diff(x) ** 4), helpers.heat, (5, 0, 1, 2), 4),
        (lambda x: jnp.cos(x - jnp.roll(x, 1)).sum(), helpers.heat, (4, 0, 1, 2), 5),
        (lambda x: jnp.cos(x).sum(), diffusing, (4, 0, 1, 2), 5),
        (lambda x: jnp.cos(x[0] * x).sum(), helpers.heat, None, 0),
        (jnp.sum, lambda t, x, y, z, gamma: x[1:] @ z[1:] + jnp.trace(gamma), None, 0),
    ],
)
def test_links_are_found_in_g_and_in_the_generator(terminal, generator, first, count):
    graph = Graph.of(equation_of(terminal, generator))
    patches = graph.patches if graph else [None]
    assert patches[0] == first and len(patches) == max(count, 1)


@pytest.mark.parametrize(("terminal", "warp"), [(jnp.sin, 0), (lambda x: x**4, 3)])
def test_the_links_clock_is_warped_only_for_a_steep_g(terminal, warp):
    def steered(t, x, y, z, gamma):
        return (jnp.trace(gamma) - z @ z) / 4

    equation = equation_of(lambda x: terminal(jnp.diff(x)).sum(), steered)
    cloud = Cloud(jnp.ones((2, 5)), jnp.ones((2, 5)))
    seeded = jax.jit(lambda: seed_links(equation, Graph.of(equation), cloud, jnp.ones(()), 8, Stream.from_key(KEY)))
    assert seeded().warp == warp


def test_all_lines_at_once_agree_with_one_by_one_for_a_sum():
    def generator(t, x, y, z, gamma):
        q = x**2 * jnp.diag(gamma)
        return jnp.sum(jnp.maximum(q, np.arange(2, 7) * q) - z**2 / 2 + x * z + x**4) - 0.3 * y

    equation, (y, z, gamma) = equation_of(jnp.sum, generator), np.random.default_rng(0).normal(size=(3, 9, 5))
    x, middle = np.linspace(-2, 2, 9)[:, None] + np.arange(5) / 4, np.array([4, 2, 0, 8, 5])
    found = lines.Lines(*map(jnp.asarray, (x, y - lines.anchored(y, middle) + 1, z, gamma, middle)))
    quick, slow = (
        eqx.filter_jit(way)(equation, jnp.array(0.5), found) for way in (lines.all_at_once, lines.one_by_one)
    )
    for a, b in zip(jax.tree.leaves(quick), jax.tree.leaves(slow), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_a_derivative_survives_normal_equations_that_rounding_has_made_indefinite():
    ones = jnp.ones(4, jnp.float32)
    matrix = jnp.outer(ones, ones) - 1e-4 * jnp.eye(4, dtype=jnp.float32)
    assert abs(only_step((matrix, ones), 1e3 * ones, 1e-7, 1).sum() - 1) < 1e-3
    assert not jax.grad(lambda b: only_step((jnp.nan * matrix, b), ones, 1e-7, 1).sum())(ones).any()
