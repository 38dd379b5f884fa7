"""Control with several goals under `Learned`, where the nearest slope leads to a poor one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, quick_jit
from scipy.special import logsumexp

import jaxpde as jp
from jaxpde._methods.learned.goals import find_goals, static_cost
from jaxpde._methods.learned.rivals import Rivals, forgone
from jaxpde._problem import Equation
from jaxpde._tracing import Distances, Traced
from scripts.accuracy.families import draw

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096, iterations=1)
COSTS, CURVATURES = np.array([4.0, 1.0, 2.0]), np.array([1.0, 3.0, 2.0])


def centres(d):
    directions = np.random.default_rng(0).normal(size=(3, d))
    return np.array([[0.5], [4], [3]]) * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def bowls(x, tau=0.0, costs=COSTS):
    """Each is its own solution, so long before the horizon."""
    return costs + CURVATURES / (1 + CURVATURES * tau) * ((x - centres(len(x))) ** 2).sum(axis=1) / 2


def bumps(x):
    return 5 - sum((5 - cost) * jnp.exp(-(x - c) @ (x - c)) for cost, c in zip(COSTS, centres(len(x)), strict=True))


def steered(terminal, d, heat=0.0, horizon=5.0, unit=1.0):
    def generator(t, x, y, z, gamma):
        return unit**2 * (heat * jnp.trace(gamma) - z @ z) / 2

    return jp.Problem(generator, lambda x: terminal(x / unit), x0=np.zeros(d), horizon=horizon)


def goals_of(problem):
    def found():
        equation = Equation(problem)
        cost = static_cost(equation)
        return find_goals(equation, jnp.asarray(4.0), cost, Distances.of(cost), False)

    return quick_jit(found)()


def test_the_least_of_three_bowls():
    solution = jp.solve(steered(lambda x: jnp.min(bowls(x)), 5), SMALL, key=KEY)
    each = bowls(np.zeros(5), 5)
    assert each.argmin() == 1 and bowls(np.zeros(5)).argmin() == 0
    assert abs(solution.value - each.min()) < solution.error < 1e-4


@pytest.mark.slow
def test_the_least_of_three_cones():
    """By Hopf and Lax's formula each becomes a Huber function. The best path stops short of its tip."""
    costs, slopes, lengths = np.array([4, -0.5, -0.2]), np.array([0.2, 1.5, 1.4]), np.array([0.5, 4, 3])
    problem = steered(lambda x: jnp.min(costs + slopes * jnp.linalg.norm(x - centres(20), axis=1)), 20, horizon=2.0)
    solution = jp.solve(problem, SMALL, key=KEY)
    assert abs(solution.value - np.min(costs + slopes * lengths - slopes**2)) < solution.error < 1e-4


def test_a_bowl_is_told_from_a_cone():
    goals = goals_of(steered(lambda x: jnp.minimum(bowls(x)[0], 3 * jnp.linalg.norm(x - centres(6)[1]) - 0.5), 6))
    np.testing.assert_allclose(goals.places[:2], centres(6)[[1, 0]], atol=1e-3)
    assert goals.rounded[:2].tolist() == [False, True]


@pytest.mark.slow
def test_smooth_goals_whose_descents_stall_leave_no_doubt():
    """They lie behind barriers, so they promise more than they give."""
    case = draw("tilted", 5, 4)
    solution = jp.solve(jp.Problem(case.generator, case.terminal, x0=case.x0, horizon=case.horizon), key=KEY)
    assert abs(solution.value - case.exact(case.x0, case.horizon)) < solution.error < 1e-3


@pytest.mark.slow
def test_a_better_path_that_ends_on_a_tip_is_in_error():
    """No expansion holds there, so that course cannot settle. The path costs 4² / 2T, and the tip -0.5."""
    problem = steered(lambda x: jnp.minimum(bowls(x)[0], 3 * jnp.linalg.norm(x - centres(6)[1]) - 0.5), 6)
    solution = jp.solve(problem, SMALL, key=KEY)
    assert abs(solution.value - 1.1) < solution.error


@pytest.mark.slow
def test_its_derivative_is_in_the_best_bowl_alone(dtype):
    def value(costs):
        return jp.solve(steered(lambda x: jnp.min(bowls(x, costs=costs)), 5), SMALL, key=KEY).value

    found, slopes = jax.jit(jax.value_and_grad(value))(jnp.asarray(COSTS))
    np.testing.assert_allclose([found, *slopes], [bowls(np.zeros(5), 5).min(), 0, 1, 0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("heat", [0.02, 0.1, 0.3])
def test_a_mixture(heat):
    solution = jp.solve(steered(lambda x: -heat * jax.nn.logsumexp(-bowls(x) / heat), 5, heat), key=KEY)
    exact = -heat * logsumexp(-bowls(np.zeros(5), 5) / heat - 5 / 2 * np.log(1 + 5 * CURVATURES))
    assert abs(solution.value - exact) < solution.error + 1e-8 < 1e-2


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_bumps_are_found_in_many_dimensions_and_any_units(unit):
    goals = goals_of(steered(bumps, 40, unit=unit))
    assert goals.number == 3 and goals.far and goals.rivalled
    np.testing.assert_allclose(goals.places[:3] / unit, centres(40)[[1, 2, 0]], atol=1e-2)
    np.testing.assert_allclose(goals.home / unit, centres(40)[0], atol=1e-2)


def test_but_are_no_rivals_if_they_are_not_worth_the_way():
    goals = goals_of(steered(bumps, 40, horizon=0.2))
    assert goals.number == 0 and not goals.rivalled


def test_a_control_that_only_switches_has_goals_too():
    problem = jp.Problem(lambda t, x, y, z, gamma: -abs(z).sum(), bumps, x0=np.zeros(8), horizon=3)
    goals = goals_of(problem)
    assert goals.rivalled
    np.testing.assert_allclose(goals.places[0], centres(8)[1], atol=1e-2)


def test_the_other_turns_of_a_pendulum_are_goals_but_no_rivals():
    def generator(t, x, y, z, gamma):
        return x[1] * z[0] - jnp.sin(x[0]) * z[1] - z[1] ** 2 / 2

    goals = goals_of(jp.Problem(generator, lambda x: 1 + jnp.cos(x[0]) + x[1] ** 2, x0=np.array([2.5, 0]), horizon=3))
    assert goals.number >= 2 and not goals.rivalled
    np.testing.assert_allclose(goals.places[:2], [[np.pi, 0], [-np.pi, 0]], atol=1e-3)


def test_a_level_valley_is_one_goal_and_a_slope_is_none():
    assert goals_of(steered(lambda x: 1 + jnp.log(1 + (x.sum() - 2) ** 2), 4)).number == 0
    goals = goals_of(steered(lambda x: -jnp.sqrt(1 + x @ x) - x[0] / 2, 4))
    assert goals.number == 0 and not goals.far


def test_a_better_goal_that_no_path_tried_is_in_error():
    problem = steered(bumps, 40, heat=0.01)
    equation, goals = Equation(problem), goals_of(problem)
    home, there = (np.tile(centres(40)[k], (100, 1)) for k in (0, 1))
    values = jnp.full(8, jnp.inf).at[0].set(3.0)
    rivals = Rivals(0, 0, 0, 0, goals.places, values, *[jnp.isfinite(values)] * 3)
    goals = goals._replace(gains=goals.gains.at[1:].set(-jnp.inf))
    assert 1 <= forgone(equation, goals, rivals, 4.0, home) < 3
    assert forgone(equation, goals, None, 4.0, home) > 1, "with no course to go by"
    assert forgone(equation, goals, rivals, 2.0, home) < 1e-6, "it is dearer"
    assert forgone(equation, goals, rivals, 4.0, there) == 0


def test_and_so_is_one_that_has_no_course_of_its_own():
    goals = goals_of(steered(bumps, 40))
    first, second, none, every = np.arange(8) == 0, np.arange(8) == 1, np.zeros(8, bool), np.ones(8, bool)

    def doubt(own, best, beaten=0.0):
        return Rivals(jnp.array(jnp.inf), 0.0, beaten, 0.0, goals.places, jnp.zeros(8), own, own, best).doubt(
            goals, 0.0
        )

    assert doubt(every, first) == 0
    assert doubt(~first, none) >= 3 - 4**2 / 10, "the deepest bump, less the way there"
    assert 0 < doubt(~first, second) < doubt(~first, none)
    assert doubt(~second, first) == 0, "it promised less than the best"
    assert doubt(every, first, beaten=0.3) >= 0.3


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.exp(-x @ x) + x @ x, [-14]),
        (lambda x: jnp.minimum(jnp.linalg.norm(x - 1), jnp.sqrt(x[0] ** 2 + (x[2] - 1) ** 2)), [5, 5]),
        (lambda x: jax.nn.logsumexp(jnp.sum((x - jnp.eye(3)[:2]) ** 2, axis=1)), [13, 11]),
        (lambda x: jnp.sum((x**2 - 1) ** 2) + jnp.cos(x.sum()), []),
    ],
)
def test_the_distances_that_a_function_measures(function, expected):
    traced = Traced.of(function, jnp.float64, (3,))
    distances = Distances.of(traced)
    assert len(distances) == len(expected)
    assert not expected or distances.at(traced, jnp.array([1.0, 2, 3])).tolist() == expected


@pytest.mark.slow
def test_an_arm_takes_a_pose_that_random_swings_miss():
    """The reference optimises piecewise constant torques directly, from smooth moves to each pose."""
    case = draw("arm", 4, 6)
    solution = jp.solve(jp.Problem(case.generator, case.terminal, x0=case.x0, horizon=case.horizon), SMALL, key=KEY)
    assert abs(solution.value - case.exact(case.x0, case.horizon)) < solution.error < 1e-3
