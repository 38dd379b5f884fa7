"""Control with several goals under `Grid`, where the one nearest the start is not the best."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_solves, quick_jit
from scipy import integrate, optimize

import jaxpde as jp
from jaxpde._methods.grid.goals import with_goals
from jaxpde._methods.grid.pointwise import Pointwise
from jaxpde._methods.grid.scout import scout
from jaxpde._problem import Equation

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")


def hollows(x, place):
    """A shallow one at zero, and a deep one at `place`."""
    return 3 - jnp.exp(-2 * x @ x) - 3 * jnp.exp(-2 * (x - place) @ (x - place))


def commuter(place, horizon, unit=1.0):
    def generator(t, x, y, z, gamma):
        return hollows(x / unit, jnp.array(place)) - unit**2 * z @ z / 2

    return jp.Problem(generator, lambda x: 0 * x[0], x0=np.full(len(place), 0.1 * unit), horizon=horizon)


def way(start, end):
    """A path with time to spare moves at the speed `√(2 cost)`, and pays that for each unit of its length."""
    speed = jax.jit(lambda x: jnp.sqrt(2 * jnp.maximum(hollows(jnp.array([x]), end), 0)))
    return integrate.quad(speed, start, end, epsabs=1e-10)[0]


def core(problem):
    """Of the box that the grid always keeps, in `x`."""

    def found():
        equation = Equation(problem)
        functions, x0, horizon = Pointwise(equation), equation.x0, equation.horizon
        land = with_goals(functions, scout(functions, x0, horizon, (x0, x0)), x0, horizon)
        return land.warp.outer(land.core.T).T

    return np.asarray(quick_jit(found)())


def test_a_better_goal_beyond_a_ridge():
    assert_solves(commuter([4.0], 10.0), way(0.1, 4.0), 1e-4)


@pytest.mark.slow
def test_its_derivative_in_where_that_is(dtype):
    found = jax.jit(jax.grad(lambda place: jp.solve(commuter([place], 10.0)).value))
    assert found(4.0) == pytest.approx(np.sqrt(6), rel=1e-2)


@pytest.mark.slow
def test_a_prize_off_the_axes():
    place, x0 = np.array([3.0, -2.0]), np.full(2, 0.1)
    best = optimize.minimize(
        jax.value_and_grad(lambda x: hollows(x, place) + (x - x0) @ (x - x0) / 10), place, jac=True
    )
    problem = jp.Problem(lambda t, x, y, z, gamma: -z @ z / 2, lambda x: hollows(x, place), x0=x0, horizon=5)
    assert_solves(problem, best.fun, 2e-4)


def test_a_region_shows_the_grid_a_narrow_goal():
    def prize(x):
        return 3 - jnp.exp(-2 * x @ x) - 3 * jnp.exp(-50 * (x - 4) @ (x - 4))

    ends = jnp.linspace(3, 5, 20001)
    best = (jax.vmap(prize)(ends[:, None]) + (ends - 0.1) ** 2 / 10).min()
    problem = jp.Problem(lambda t, x, y, z, gamma: -z @ z / 2, prize, x0=0.1, horizon=5)
    solution = jp.solve(problem, region=jp.Region(x=(-1, 5)))
    assert abs(solution.value - best) < solution.error < 1e-3


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_grid_keeps_room_for_a_goal_in_any_units(unit):
    box = core(commuter([3.0, -2.0], 10.0, unit)) / unit
    assert box[0, 1] > 3 and box[1, 0] < -2 and abs(box).max() < 6


def test_but_not_for_one_that_is_not_worth_the_way():
    assert abs(core(commuter([4.0], 2.0))).max() < 1


def test_nor_where_more_is_always_better_and_the_value_nearly_infinite():
    """`u = x² / (2 (1.1 - τ))`, and its path ends at 11."""
    problem = jp.Problem(lambda t, x, y, z, gamma: z @ z / 2, lambda x: x @ x / 2.2, x0=1.0, horizon=1)
    assert abs(core(problem)).max() < 100


def test_a_goal_that_only_acceleration_reaches():
    def generator(t, x, y, z, gamma):
        return x[1] * z[0] - z[1] ** 2 / 2 + hollows(x[:1], 4.0)

    high = core(jp.Problem(generator, lambda x: 0 * x[0], x0=[0.1, 0], horizon=12))[:, 1]
    assert (high > [4, 2]).all() and high.max() < 10


def drift(x):
    return 0.3 * (1 - x**2)


def wells(x0, discount):
    """Both cost nothing. The drift leads to the right, but from -0.07 it is as cheap to go left."""
    return jp.Stationary(
        lambda t, x, y, z, gamma: drift(x) @ z - z @ z / 2 + 4 * (x @ x - 1) ** 2 - discount * y, x0=x0
    )


def wells_value(x0, discount):
    """`u'` is the root of G that leads to a well, and `u` is zero there."""

    def towards(side):
        def slope(x, u):
            return drift(x) - side * np.sqrt(np.maximum(drift(x) ** 2 + 8 * (x**2 - 1) ** 2 - 2 * discount * u, 0))

        return integrate.solve_ivp(slope, (side, x0), [0.0], rtol=1e-11, atol=1e-13).y[0, -1]

    return min(towards(1), towards(-1))


@pytest.mark.parametrize("discount", [1.0, 0.1, 0.01])
@pytest.mark.parametrize("x0", [-0.3, -0.15, 0.1, 0.25])
def test_the_cheaper_of_two_rests(x0, discount):
    solution = jp.solve(wells(x0, discount))
    assert abs(solution.value - wells_value(x0, discount)) < solution.error + 1e-9 < 1e-3


def test_with_no_discount_the_grid_does_not_choose_between_close_rivals():
    with pytest.raises(jp.SolveError, match="several goals"):
        jp.solve(wells(-0.1, 0.0))
    for x0 in np.linspace(-0.4, 0.4, 33):
        solution = jp.solve(wells(x0, 0.0), throw=False)
        assert np.isnan(solution.value) or abs(solution.value - wells_value(x0, 0.0)) < 1e-5
    assert (
        abs(jp.solve(wells(2.0, 0.0)).value - integrate.quad(lambda x: (x**2 - 1) * (8.09**0.5 - 0.3), 1, 2)[0]) < 1e-6
    )
