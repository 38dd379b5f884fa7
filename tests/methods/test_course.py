"""Nonlinear plants with little noise, where `Learned` expands its quadratic along the state's course."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, task_of, wave
from scipy import integrate, optimize

import jaxpde as jp
from jaxpde._methods.base import Guide
from jaxpde._methods.learned.backbone import solve_backbone
from jaxpde._methods.learned.course import find_course
from jaxpde._methods.learned.goals import local_size
from jaxpde._methods.learned.history import node_times, recalled
from jaxpde._methods.learned.tube import set_course
from jaxpde._methods.sampling import first_design
from jaxpde._methods.sampling.dynamics import Coefficients, moved
from jaxpde._problem import Equation, Jet
from jaxpde._support import replaced
from jaxpde._tracing import Traced, compiled

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096, iterations=1)
X0 = np.array([2.0, -1.5, 0.5, 1.0])
W = np.array([[0.8, 0.5], [-0.4, 1.0]])


def twisted(noise=0.1, x0=X0, weight=3.0, twist=1.0):
    """Two double integrators in disguise: their true velocities are `v + twist · sin(W p)`, for positions `p`."""

    def speeds(x):
        return x[2:] + twist * jnp.sin(W @ x[:2])

    def generator(t, x, y, z, gamma):
        moving = speeds(x) @ z[:2] - twist * (jnp.cos(W @ x[:2]) * (W @ speeds(x))) @ z[2:]
        return moving - z[2:] @ z[2:] / 2 + x[:2] @ x[:2] / 2 + noise**2 * (gamma[2, 2] + gamma[3, 3]) / 2

    return jp.Problem(generator, lambda x: weight * (x[:2] @ x[:2] + speeds(x) @ speeds(x)) / 2, x0=x0, horizon=2)


def twisted_value(noise=0.1, x=X0, weight=3.0):
    def riccati(_, w):
        pp, pv, vv, _ = w
        return [1 - pv**2, pp - pv * vv, 2 * pv - vv**2, noise**2 * vv]

    pp, pv, vv, c = integrate.solve_ivp(riccati, (0, 2), [weight, 0, weight, 0], rtol=1e-12, atol=1e-13).y[:, -1]
    p, v = x[:2], x[2:] + np.sin(W @ x[:2])
    return (pp * p @ p + 2 * pv * p @ v + vv * v @ v) / 2 + c


def twisted_gradient():
    return np.array([(twisted_value(x=X0 + h) - twisted_value(x=X0 - h)) / 2e-5 for h in 1e-5 * np.eye(4)])


def wells(tilt, start, noise):
    """A pull towards zero, and two wells at the end along the first axis. `exp(-u / noise²)` is linear."""

    def generator(t, x, y, z, gamma):
        return -x @ z / 2 - z @ z / 2 + noise**2 * jnp.trace(gamma) / 2

    def terminal(x):
        return (x[0] ** 2 - 1) ** 2 + tilt * x[0] + x[1:] @ x[1:]

    return jp.Problem(generator, terminal, x0=[start, 0, 0, 0], horizon=1)


@compiled()
def course_of(task):
    return find_course(task.equation, task.cloud.scale, local_size(task), task.traits.goals)


def test_a_nonlinear_plant():
    solution = assert_solves(twisted(), twisted_value(), 2e-4, SMALL)
    assert abs(solution.scheme_value / solution.value - 1) < 0.5


@pytest.mark.slow
def test_its_gradient_and_its_paths():
    solution = jp.solve(problem := twisted(), SMALL, key=KEY)
    assert (abs(solution.gradient - twisted_gradient()) <= np.minimum(solution.gradient_error, 1e-2)).all()
    paths = jp.simulate(problem, solution, key=KEY, paths=200, steps=512)
    assert abs(paths.value / twisted_value() - 1) < 0.03


@pytest.mark.slow
def test_under_jit_and_grad(dtype):
    def value(weight, x0):
        return jp.solve(twisted(weight=weight, x0=x0), SMALL, key=KEY).value

    found, slopes = jax.jit(jax.value_and_grad(value, (0, 1)))(3.0, jnp.asarray(X0))
    np.testing.assert_allclose(found, twisted_value(), rtol=1e-4)
    np.testing.assert_allclose(slopes[0], (twisted_value(weight=3.001) - twisted_value(weight=2.999)) / 2e-3, rtol=1e-2)
    np.testing.assert_allclose(slopes[1], twisted_gradient(), atol=1e-2)


@pytest.mark.slow
def test_a_chaotic_drift_that_nobody_steers():
    """Lorenz's ring of ten, without noise."""

    def drift(xp, x):
        return (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + 8

    x0 = 8 + np.sin(np.arange(10))
    end = integrate.solve_ivp(lambda _, x: drift(np, x), (0, 0.5), x0, rtol=1e-11, atol=1e-11).y[:, -1]
    problem = jp.Problem(lambda t, x, y, z, gamma: drift(jnp, x) @ z, lambda x: x @ x, x0=x0, horizon=0.5)
    assert_solves(problem, end @ end, 1e-4 * end @ end, SMALL)


def test_the_search_leaves_the_nearer_well_for_the_deeper():
    """Hopf and Lax's formula, for a Gaussian kernel with mean `x / √e` and variance `1 - 1 / e`."""

    def cost(y):
        return (y**2 - 1) ** 2 + 0.5 * y + (y - 0.5 * np.exp(-0.5)) ** 2 / (2 * (1 - np.exp(-1)))

    nearer, deeper = (optimize.minimize_scalar(cost, bounds=b, method="bounded").fun for b in ((0.4, 2), (-2, -0.4)))
    nearer_only = optimize.minimize(lambda y: cost(y[0]), [0.5]).fun
    assert deeper < nearer - 0.02 and nearer_only == pytest.approx(nearer)
    course = course_of(task_of(wells(0.5, 0.5, 0.0), SMALL))
    assert course.found and course.doubt < 1e-6
    np.testing.assert_allclose(course.value, deeper, atol=1e-4)


def test_two_equal_courses_put_the_value_in_doubt():
    """Paths take either, which lowers the value by `noise² log 2`."""
    course = course_of(task_of(wells(0.0, 0.0, 0.1), SMALL))
    assert course.found and 0.1**2 * np.log(2) < course.doubt < 0.05


def test_many_local_optima_put_the_value_in_doubt():
    """Each of eight axes has several wells, so no search of two dozen starts can be sure of the best."""

    def terminal(x):
        return jnp.sum(jnp.cos(6 * x + jnp.arange(8)))

    problem = jp.Problem(lambda t, x, y, z, gamma: -x @ z / 2 - z @ z / 2, terminal, x0=np.zeros(8), horizon=1)
    y = np.linspace(-2, 2, 40001)[:, None]
    exact = np.min(np.cos(6 * y + np.arange(8)) + y**2 / (2 * (1 - np.exp(-1))), axis=0).sum()
    course = course_of(task_of(problem, SMALL))
    assert course.found and course.doubt > 0.1 and -1e-4 < course.value - exact <= course.doubt


def test_a_control_that_only_switches_gives_no_course():
    problem = jp.Problem(lambda t, x, y, z, gamma: jnp.sin(x) @ z - jnp.abs(z).sum(), wave, x0=X0, horizon=1)
    assert not course_of(task_of(problem, SMALL)).found


@pytest.mark.slow
def test_paths_are_guided_where_a_course_that_nobody_steers_fails_its_trial():
    task = task_of(jp.Problem(lambda t, x, y, z, gamma: jnp.sin(W @ x) @ z, wave, x0=[1, 2], horizon=1), SMALL)
    course = set_course(task)[0]["traits"].course._replace(found=jnp.array(False))
    task = replaced(task, traits=task.traits._replace(course=course, quadratic=None, tables=None))
    model = solve_backbone(task, first_design(task), jnp.array(False))
    assert model.guided and not model.in_use and (model.guide().scale > 0).all()


def test_a_course_is_sought_only_where_it_may_help():
    assert task_of(twisted(), SMALL).traits.winds
    assert task_of(twisted(twist=0.0), SMALL).traits.winds is None, "it is linear-quadratic"
    noisy = jp.Problem(lambda t, x, y, z, gamma: jnp.trace(gamma) + jnp.sin(x) @ z, wave, x0=X0, horizon=1)
    assert task_of(noisy, SMALL).traits.winds is None, "its noise spans g's waves"


def test_a_fan_of_probes_is_narrowed_until_it_no_longer_runs_away():
    """The infected share of a town explodes if it starts below zero."""

    def generator(t, x, y, z, gamma):
        infections = 2.5 * x[:2] * x[2:]
        push = infections * (z[:2] - z[2:])
        return -push.sum() - x[2:] @ z[2:] - push @ push / 2 + 20 * x[2:] @ x[2:]

    for ill in np.linspace(0.01, 0.1, 10):
        problem = jp.Problem(generator, lambda x: 2 - x[:2].sum(), x0=[1 - ill, 0.98, ill, 0.02], horizon=6)
        assert task_of(problem, SMALL).cloud.scale.max() < 10


def test_a_trace_shows_a_quadratic():
    def shows(function):
        return Traced.of(function, float, (2,), (2,)).quadratic_in([0, 1])

    assert shows(lambda x, z: (W @ x) @ z - jnp.sum((z @ W) ** 2) + 1)
    assert not shows(lambda x, z: x[0] * x[1] * z[0])
    assert not shows(lambda x, z: jnp.sum(jnp.clip(z, -1, 1) ** 2))
    assert not shows(lambda x, z: jax.lax.stop_gradient(jnp.sin(x)) @ z)


def test_a_guided_step_follows_the_drift_round_a_bend():
    """The last two rows are twins, whose step is twice as long."""
    turn = np.array([[0.0, -1], [1, 0]])
    equation = Equation(jp.Problem(lambda t, x, y, z, gamma: turn @ x @ z, jnp.sum, x0=[1, 0], horizon=2))
    x, dt = jnp.tile(equation.x0, (6, 1)), jnp.array([1.0, 1, 1, 1, 2, 2])
    held, jets = Coefficients(0 * dt, x @ turn.T, 0 * x, None), Jet(x[:, 0], x, 0 * x)
    guide = Guide(jnp.array(True), lambda t, x, pattern: Jet(x[:, 0], x, 0 * x), jnp.ones(2))
    found = moved(equation, jnp.array(2.0), x, held, dt, 0 * x, jets, lambda: 0 * x, 2, guide)
    np.testing.assert_allclose(found, np.column_stack([np.cos(dt), np.sin(dt)]), atol=5e-3)


@pytest.mark.parametrize("tau", [0.02, 0.5, 0.97, 1.0])
def test_a_warped_history_gives_values_and_rates(tau):
    warp = jnp.array(0.9)
    found = recalled(jnp.sin(3 * node_times(257, float, warp)), jnp.array(tau), warp)
    np.testing.assert_allclose(found, [np.sin(3 * tau), 3 * np.cos(3 * tau)], atol=1e-4)
