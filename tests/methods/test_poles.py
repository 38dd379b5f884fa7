"""A utility's pole that moves: a wage to borrow against, a habit to feed, a target to fall short of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, quick_jit

import jaxpde as jp
from jaxpde._problem import Pattern
from jaxpde._solve.request import read_functions
from scripts.accuracy.families import draw
from scripts.accuracy.sweep import posed

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096, iterations=1)
RATE, SHARPE, DISCOUNT = 0.02, 0.3, 0.04


def annuity(rate, left):
    return -jnp.expm1(-rate * left) / rate


def utility(x):
    return -1 / x[0]


def investor(t, x, y, z, gamma):
    """With a risk aversion of two."""
    return -2 * jnp.sqrt(z[0]) + RATE * x[0] * z[0] - (SHARPE * z[0]) ** 2 / (2 * gamma[0, 0]) - DISCOUNT * y


def earner(wage=1.0, x0=3.0, horizon=20.0, **more):
    return jp.Problem(lambda *a: investor(*a) + wage * a[3][0], utility, x0=x0, horizon=horizon, **more)


def merton(wage, x, left):
    """Merton (1971), section 7."""
    nu = (DISCOUNT + RATE + SHARPE**2 / 4) / 2
    return -((annuity(nu, left) + jnp.exp(-nu * left)) ** 2) / (x + wage * annuity(RATE, left))


def risky_earner(rho, paid=1.0):
    """The income is a coordinate. It has this correlation with the stock."""

    def generator(t, x, y, z, gamma):
        risk = 0.1 * x[1]
        hedge = rho * risk * gamma[0, 1] * (SHARPE * z[0] + rho * risk * gamma[0, 1] / 2) / gamma[0, 0]
        return investor(t, x, y, z, gamma) + paid * x[1] * z[0] + risk**2 * gamma[1, 1] / 2 - hedge

    return jp.Problem(generator, utility, x0=[3.0, 1.5], horizon=20)


def chart_of(problem, logs=None, region=None):
    return read_functions(problem, None, region or jp.Region(), logs)[0].coordinates


def test_the_pole_is_the_present_value_of_a_wage_that_stops():
    problem = jp.Problem(lambda *a: investor(*a) + 5e4 * (a[0] < 27.3) * a[3][0], utility, x0=0.0, horizon=40)
    chart, times = chart_of(problem), np.array([0, 3.7, 27.2, 27.29, 27.31, 35, 40])
    found = quick_jit(jax.vmap(lambda t: chart.at(t, 40).inner(jnp.zeros(1))[0]))(times)
    np.testing.assert_allclose(found, 5e4 * annuity(RATE, np.maximum(27.3 - times, 0)), atol=5)


def test_it_tilts_with_an_income_that_can_be_hedged_and_only_then():
    chart = chart_of(risky_earner(1.0))
    np.testing.assert_allclose(chart.place, [0, 0, annuity(RATE + 0.1 * SHARPE, 20)], rtol=1e-5, atol=1e-6)
    for rho in (0.0, 0.9, 0.999):
        assert chart_of(risky_earner(rho)) is None
    assert chart_of(risky_earner(1.0, paid=0.0)) is None


@pytest.mark.parametrize(
    ("spending", "terminal"),
    [
        (lambda z: -jnp.log(z) - 1, lambda x: jnp.log(x[0])),
        (lambda z: 1 / z - 2, lambda x: 2 * (jnp.sqrt(x[0]) - 1)),
        (lambda z: z * (jnp.log(z) - 1) + z, lambda x: -jnp.exp(-x[0]) / 2),
    ],
    ids=["logarithm", "root with a constant", "exponential with a wage"],
)
def test_a_pole_at_rest_is_left_alone(spending, terminal):
    def generator(t, x, y, z, gamma):
        return spending(z[0]) + RATE * x[0] * z[0] - (SHARPE * z[0]) ** 2 / (2 * gamma[0, 0]) - DISCOUNT * y

    assert chart_of(jp.Problem(generator, terminal, x0=2.0, horizon=30)) is None


def test_a_target_counts_only_for_learned_and_if_the_region_is_short_of_it():
    def generator(t, x, y, z, gamma):
        return RATE * x[0] * z[0] - (SHARPE * z[0]) ** 2 / (2 * gamma[0, 0])

    problem = jp.Problem(generator, lambda x: (x[0] - 2) ** 2, x0=1.0, horizon=5)
    np.testing.assert_allclose(chart_of(problem, "all").inner(problem.x0), np.log(2 * np.exp(-5 * RATE) - 1), 1e-5)
    assert chart_of(problem) is None
    assert not hasattr(chart_of(problem, "all", jp.Region(x=(0.5, 3))), "pole")


def test_g_need_be_a_power_only_beside_its_pole():
    chart = chart_of(jp.Problem(earner().generator, lambda x: jnp.log(x[0]) - 1 / x[0] ** 2, x0=3.0, horizon=20))
    np.testing.assert_allclose([chart.place[0], chart.pole.power], [annuity(RATE, 20), -2], 1e-3)


def test_a_floor_that_paths_can_cross_is_no_pole():
    def gambler(noise):
        def generator(t, x, y, z, gamma):
            stake = jnp.clip(-SHARPE * z[0] / jnp.minimum(gamma[0, 0], -1e-9), 0, 1)
            return SHARPE * stake * z[0] + (stake**2 + noise**2) * gamma[0, 0] / 2

        return generator

    def clipped(function, floor):
        return lambda x: function(jnp.maximum(x[0], floor))

    assert chart_of(jp.Problem(gambler(0.0), clipped(jnp.log, 1e-8), x0=1.0, horizon=5)).pole.bounds
    for noise, g in ((0.1, clipped(jnp.log, 1e-8)), (0.0, clipped(jnp.log, 0.1)), (0.0, clipped(jnp.sqrt, 1e-8))):
        assert chart_of(jp.Problem(gambler(noise), g, x0=1.0, horizon=5)) is None


def test_under_jit_a_pole_that_is_known_to_rest_costs_nothing():
    charts = []
    jax.eval_shape(lambda x0: charts.extend(chart_of(earner(wage, x0)) is None for wage in (0.0, 1.0)), 3.0)
    assert charts == [True, False]


def test_the_state_may_lie_below_a_pole():
    def generator(t, x, y, z, gamma):
        return z[0] / 10 - (SHARPE * z[0]) ** 2 / (2 * gamma[0, 0])

    for g in (lambda x: -1 / (5 - x[0]), lambda x: jnp.sqrt(5 - x[0])):
        np.testing.assert_allclose(chart_of(jp.Problem(generator, g, x0=1.0, horizon=5)).inner(jnp.ones(1)), 3.5, 1e-5)


def test_the_jets_follow_the_chain_rule():
    def generator(t, x, y, z, gamma):
        return (RATE * x[0] + x[1]) * z[0] - x[1] * z[1] - z[0] ** 2 / (2 * gamma[0, 0])

    chart = chart_of(jp.Problem(generator, lambda x: (x[0] - 9 - 0.5 * x[1]) ** 2, x0=[3.0, 1.5], horizon=2), "all")
    pattern, x = chart.inner_pattern(Pattern(2)), jnp.array([2.0, 1.2])
    assert chart.pole.side == -1 and pattern.cross and chart.state[0] and chart.value == 1

    def u(x):
        return 3 + jnp.sin(x[0]) * x[1] ** 2

    @quick_jit
    def jets(now):
        w, outer = now.inner(x), pattern.jet(u, x)
        inner = pattern.jet(lambda w: now.inner_value(u(now.outer(w))), w)
        return (now.outer(w), now.outer_jet(w, inner, pattern), now.inner_jet(x, outer, pattern)), (x, outer, inner)

    for t in (0.7, None):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-10), *jets(chart.at(t, 2)))


@pytest.fixture(scope="module")
def earning():
    return jp.solve(earner())


def test_a_wage_is_borrowed_against(earning):
    assert abs(earning.value - merton(1, 3, 20)) < earning.error < 1e-4
    np.testing.assert_allclose(earning.gradient, jax.grad(merton, 1)(1, 3.0, 20), 1e-5)
    np.testing.assert_allclose(earning.evaluate(8.0, jnp.array([-2.0])), merton(1, -2, 12), 1e-4)
    witness = earning.analysis.witness
    np.testing.assert_allclose(witness.y, merton(1, witness.x[0], 20 - witness.t), 1e-2)


def test_its_paths_go_into_debt(earning):
    paths = jp.simulate(earner(), earning, key=KEY, paths=512, steps=100)
    total = paths.X[..., 0] + annuity(RATE, 20 - paths.times)
    assert total.min() > 0 and (paths.X.min(axis=(1, 2)) < 0).mean() > 0.1
    assert abs(paths.value / merton(1, 3, 20) - 1) < 0.02


def test_it_may_start_in_debt_or_have_a_cost_of_living():
    for wage, x0 in ((1.0, 0.0), (1.0, -12.0), (-1.0, 18.0)):
        assert_solves(earner(wage, x0), merton(wage, x0, 20), -1e-5 * merton(wage, x0, 20))


def test_g_may_be_clipped_or_have_its_pole_off_zero():
    for wage in (0.0, 1.0):
        clipped = jp.Problem(earner(wage).generator, lambda x: utility(jnp.maximum(x, 1e-8)), x0=3.0, horizon=20)
        assert_solves(clipped, merton(wage, 3, 20), -1e-5 * merton(wage, 3, 20))
    luxury = jp.Problem(earner().generator, lambda x: utility(x + 5), x0=3.0, horizon=20)
    assert_solves(luxury, merton(1, 3 + 5 * np.exp(-20 * RATE), 20), 1e-4)


def test_a_start_beyond_the_pole_is_refused_with_the_limit():
    with pytest.raises(jp.SolveError, match=r"`x0\[0\]` is 10, and the limit is 16.48"):
        jp.solve(earner(-1.0, 10.0))
    assert np.isnan(jp.solve(earner(-1.0, 10.0), throw=False).value)


def test_a_wall_forbids_borrowing(earning):
    """So does a pole that is not followed, as under the user's own coordinates."""
    walled = jp.solve(earner(boundary=jp.Neumann(jp.Between(0, low=1e-3), -1.0)))
    held = jp.solve(earner(coordinates=jp.LogCoordinates(False)))
    assert abs(held.value - walled.value) < held.error + walled.error < 1e-3
    assert abs(held.value - walled.value) <= 2e-4
    assert walled.value < earning.value - 0.1


def test_the_tree_follows_the_pole():
    def generator(t, x, y, z, gamma):
        return (RATE * x[0] + 1) * z[0] - (SHARPE * z[0]) ** 2 / (2 * gamma[0, 0])

    exact = -np.exp(-(RATE + SHARPE**2 / 4) * 10) / annuity(RATE, 10)
    assert_solves(jp.Problem(generator, utility, x0=0.0, horizon=10), exact, 1e-5, jp.Tree())


def test_learned_feeds_a_habit():
    case = draw("habit", 2, 1)
    exact = case.exact(case.x0, case.horizon)
    assert_solves(posed(case, case.x0), exact, 1e-4 * abs(exact), SMALL)


@pytest.mark.slow
def test_under_jit_with_derivatives_and_whether_or_not_it_moves():
    solved = jax.jit(jax.value_and_grad(lambda *a: jp.solve(earner(*a)).value, (0, 1, 2)))
    for point in ((1.0, -2.0, 20.0), (-0.1, 3.0, 10.0), (0.0, 3.0, 10.0)):
        found, exact = solved(*point), jax.value_and_grad(merton, (0, 1, 2))(*point)
        np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), 1e-3)


@pytest.mark.slow
def test_an_exponential_utility_of_an_option():
    """Henderson's (2002) price of a put on untraded assets, which share one risk."""
    risks, rho = np.array([0.2, 0.3, 0.25]), 0.6

    def generator(t, x, y, z, gamma):
        v = risks * x[1:]
        return v @ gamma[1:, 1:] @ v / 2 - (SHARPE * z[0] + rho * v @ gamma[0, 1:]) ** 2 / (2 * gamma[0, 0])

    def terminal(x):
        return -jnp.exp(-x[0] - jnp.maximum(10 - jnp.exp(jnp.log(x[1:]).mean()), 0))

    noise = np.linspace(-9, 9, 200001)
    basket = 10 * np.exp(risks.mean() * (noise - rho * SHARPE) - np.mean(risks**2) / 2)
    mean = np.average(np.exp(-(1 - rho**2) * np.maximum(10 - basket, 0)), weights=np.exp(-(noise**2) / 2))
    exact = -np.exp(-(SHARPE**2) / 2) * mean ** (1 / (1 - rho**2))
    assert_solves(jp.Problem(generator, terminal, x0=[0.0, 10, 10, 10], horizon=1), exact, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "d"), [("lasting_wage", 1), ("life_cycle", 1), ("incomes", 5), ("mean_variance", 5)])
def test_a_case_of_each_kind(name, d):
    case = draw(name, d, 0)
    exact = case.exact(case.x0, case.horizon)
    assert_solves(posed(case, case.x0), exact, 1e-5 * abs(exact))
