"""Plants that are held at rest for ever: with no discount, and under `Learned` along an atlas of quadratics."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, quick_jit, task_of
from scipy import integrate, linalg

import jaxpde as jp
from jaxpde._methods.learned.atlas import Atlas
from jaxpde._methods.learned.history import node_times
from jaxpde._methods.learned.quadratic import Quadratic, shifted
from jaxpde._problem import Equation, Pattern
from jaxpde._solve.request import check

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096, iterations=1)
X0 = np.array([2.0, -1.5, 0.5, 1.0])
W = np.array([[0.8, 0.5], [-0.4, 1.0]])


def scalar(a=0.5, discount=0.0):
    """`X' = a X + control`, at the cost `X² + control²`. Its guess is far from zero at rest."""

    def generator(t, x, y, z, gamma):
        return a * x @ z + x @ x - z @ z / 4 - discount * y

    return jp.Stationary(generator, x0=2.0, guess=lambda x: 3 + x @ x)


def test_the_regulator_with_no_discount():
    gain = 0.5 + np.sqrt(1.25)
    solution = assert_solves(scalar(), 4 * gain, 1e-4)
    np.testing.assert_allclose([solution.evaluate(0.0, x) for x in (0.0, 1.0)], [0, gain], atol=1e-4)


@pytest.mark.slow
def test_its_derivatives_in_the_plant_and_in_the_discount():
    slopes = quick_jit(jax.grad(lambda a, discount: jp.solve(scalar(a, discount)).value, (0, 1)))(0.5, 0.0)
    np.testing.assert_allclose(slopes, 4 * (1 + 0.5 / np.sqrt(1.25)) * np.array([1, -0.5]), rtol=1e-3)


def test_undiscounted_paths_that_nobody_steers_either_rest_or_leave():
    def problem(push, pull):
        return jp.Stationary(lambda t, x, y, z, gamma: (push - pull * x) @ z + x @ x * jnp.exp(-x @ x), x0=-1.0)

    assert_solves(problem(0.0, 1.0), (1 - np.exp(-1)) / 2, 1e-5)
    assert_solves(problem(1.0, 0.0), integrate.quad(lambda x: x**2 * np.exp(-(x**2)), -1, 9, epsabs=1e-13)[0], 1e-5)


def speeds(x):
    return x[2:] + jnp.sin(W @ x[:2])


def twisted(discount=0.0, noise=0.0, weight=1.0):
    """Two double integrators in disguise, whose true velocities are `speeds`."""

    def generator(t, x, y, z, gamma):
        moving = speeds(x) @ z[:2] - (jnp.cos(W @ x[:2]) * (W @ speeds(x))) @ z[2:]
        spreading = noise**2 * (gamma[2, 2] + gamma[3, 3]) / 2
        return moving - z[2:] @ z[2:] / 2 + weight * x[:2] @ x[:2] / 2 + spreading - discount * y

    return jp.Stationary(generator, x0=X0)


def twisted_value(discount=0.0, noise=0.0, weight=1.0, x=X0):
    a = np.array([[0, 1], [0, 0]]) - discount / 2 * np.eye(2)
    p, true = linalg.solve_continuous_are(a, np.eye(2)[:, 1:], np.diag([weight, 0]), 1), jnp.stack([x[:2], speeds(x)])
    return jnp.sum(true * (p @ true)) / 2 + (noise and noise**2 * p[1, 1] / discount)


def test_a_nonlinear_plant_under_learned():
    solution = assert_solves(twisted(), twisted_value(), 1e-4, SMALL)
    assert abs(solution.scheme_value / solution.value - 1) < 0.01
    assert abs(solution.evaluate(0.0, np.zeros(4))) < 1e-4 and not solution.covers(0.0, -X0)


@pytest.mark.slow
def test_with_noise_it_needs_a_discount():
    assert_solves(twisted(0.2, 0.1), twisted_value(0.2, 0.1), 5e-4, SMALL)
    assert jp.solve(twisted(0.0, 0.1), SMALL, key=KEY, throw=False).result == jp.RESULTS.no_stationary_solution


@pytest.mark.slow
def test_its_gradient_and_its_paths():
    solution = jp.solve(problem := twisted(), SMALL, key=KEY)
    miss = abs(solution.gradient - jax.grad(lambda x: twisted_value(x=x))(X0))
    assert (miss <= np.minimum(solution.gradient_error, 1e-2)).all()
    paths = jp.simulate(problem, solution, key=KEY, paths=4, steps=2048)
    assert abs(paths.value / twisted_value() - 1) < 0.01


@pytest.mark.slow
def test_under_jit_and_grad(dtype):
    found, slope = jax.jit(jax.value_and_grad(lambda w: jp.solve(twisted(weight=w), SMALL, key=KEY).value))(1.0)
    np.testing.assert_allclose(found, twisted_value(), rtol=1e-4)
    np.testing.assert_allclose(slope, (twisted_value(weight=1.01) - twisted_value(weight=0.99)) / 0.02, rtol=1e-2)


def test_a_plant_in_three_dimensions_goes_to_learned_unless_it_has_noise():
    def method(noise):
        def generator(t, x, y, z, gamma):
            return x[1:] @ z[:2] - z[2] ** 2 / 4 + x @ x - y + (noise and noise * gamma[2, 2])

        options = dict.fromkeys(["steps", "scheme", "region", "tol", "budget", "throw", "progress"])
        return type(check(jp.Stationary(generator, x0=np.ones(3)), None, key=KEY, **options).method)

    assert (method(0), method(0.1)) == (jp.Learned, jp.Grid)


def test_a_start_near_zero_on_one_axis_does_not_shrink_the_time_scale():
    def horizon(x):
        return Equation(jp.Stationary(twisted(0.2, 0.1).generator, x0=[2, -1.5, x, 1])).horizon

    assert horizon(1e-5) > horizon(0.5) / 3


def explosive():
    return jp.Stationary(lambda t, x, y, z, gamma: x**3 @ z - z @ z / 4 + x @ x, x0=X0)


def test_the_probes_stop_a_plant_that_blows_up_unsteered():
    task = task_of(explosive(), SMALL)
    assert task.traits.winds and task.cloud.scale.max() < 1e5


@pytest.mark.slow
def test_that_plant():
    exact = sum(integrate.quad(lambda x: 2 * (x**3 + np.hypot(x**3, x)), 0, abs(end))[0] for end in X0)
    assert_solves(explosive(), exact, 1e-4 * exact, SMALL)


@pytest.mark.slow
def test_the_search_finds_the_cheaper_of_two_rests():
    """Both wells cost nothing. The drift leads to the further one, but it is cheaper to climb to the nearer."""

    def cost(x):
        return 4 * (x**2 - 1) ** 2

    def drift(x):
        return 0.3 * (1 - x**2)

    def way(side):
        return side * integrate.quad(lambda x: np.sqrt(drift(x) ** 2 + 2 * cost(x)) - side * drift(x), -0.1, side)[0]

    def generator(t, x, y, z, gamma):
        return drift(x[0]) * z[0] - z @ z / 2 + cost(x[0]) + x[1:] @ x[1:]

    assert abs(way(1) - way(-1)) > 0.05
    assert_solves(jp.Stationary(generator, x0=[-0.1, 0, 0, 0]), min(way(1), way(-1)), 2e-4, SMALL)


def potential(x):
    return jnp.sum(x**2 + x**4 / 4) + x[0] * x[1] ** 2 / 2


@pytest.fixture(scope="module")
def atlas():
    """That of `potential` along a spiral, from quadratics whose constants are wrong."""
    equation = Equation(jp.Stationary(lambda t, x, y, z, gamma: 1 - y / 2, x0=[1, 0]))
    t = 30 * (1 - node_times(257, float, warp := jnp.array(0.9)))
    points = jnp.exp(-t)[:, None] * jnp.column_stack([jnp.cos(2 * t), jnp.sin(2 * t)])

    def about_zero(t, x):
        gradient = jax.grad(potential)(x)
        return shifted(jnp.block([[t, gradient], [gradient[:, None], jax.hessian(potential)(x)]]), -x)

    def build():
        return Atlas.of(equation, Quadratic(jax.vmap(about_zero)(t, points), 0 * t[:2], jnp.ones(2), warp=warp), points)

    return quick_jit(build)(), points[-100:]


def test_an_atlas_recovers_a_function_from_its_derivatives_along_a_course(atlas):
    atlas, points = atlas
    np.testing.assert_allclose(atlas.values(0.0, points), 2 + jax.vmap(potential)(points), atol=1e-4)


@pytest.mark.parametrize("pattern", [Pattern(2), Pattern.full(2)])
def test_its_jets_are_the_derivatives_of_its_values(atlas, pattern):
    atlas, x = atlas[0], atlas[1][::20] + np.array([0.05, -0.02])
    found = quick_jit(lambda: atlas.jets(0.0, x, pattern)[0])()
    exact = quick_jit(jax.vmap(lambda x: pattern.jet(lambda x: atlas.values(0.0, x[None])[0], x)))(x)
    for a, b in zip(found, exact, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-11)


def test_and_so_are_its_forms(atlas):
    atlas, x, pair = atlas[0], atlas[1][-1:] + 0.05, jnp.array([[1.0, 2], [-3, 0.5]])
    found = atlas.jets(0.0, x, dataclasses.replace(Pattern(2), pairs=pair[None, None]))[0].gamma[0, -1]
    hessian = Pattern.full(2).matrix(atlas.jets(0.0, x, Pattern.full(2))[0].gamma[0])
    assert found == pytest.approx(pair[0] @ hessian @ pair[1])
