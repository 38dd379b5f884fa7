"""Problems with no horizon, against closed forms and Riccati's equation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, heat, quick_jit
from scipy import linalg

import jaxpde as jp
from scripts.accuracy.families import draw
from scripts.accuracy.sweep import posed

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
TINY = jp.Learned(units=8, points=256, paths=4096, iterations=2)


def regulator(a, discount):
    """`dX = (a X + control) dt + dW`, at the cost `X² + control²`."""
    return jp.Stationary(
        lambda t, x, y, z, gamma: gamma[0, 0] / 2 + a * x @ z + x @ x - z @ z / 4 - discount * y, x0=1.0
    )


def riccati(a, discount):
    p = a - discount / 2 + jnp.sqrt((a - discount / 2) ** 2 + 1)
    return p + p / discount


@pytest.mark.parametrize("name", ["growth", "ergodic-wells-1"])
def test_the_gallery(name):
    entry = jp.gallery.load(name)
    solution = jp.solve(entry.problem)
    assert abs(solution.value - entry.reference) <= solution.error + 1e-10 <= entry.target
    assert solution.evaluate(7.0, entry.problem.x0) == pytest.approx(0 if entry.problem.ergodic else solution.value)


def test_the_stable_root_at_any_discount_and_in_as_many_iterations():
    """The plant is unstable, so Riccati's other root lies nearer the start at zero."""
    slow, fast = (jp.solve(regulator(2.0, discount)) for discount in (0.01, 0.5))
    np.testing.assert_allclose([slow.value, fast.value], riccati(2.0, np.array([0.01, 0.5])), rtol=1e-6)
    assert slow.steps <= 2 * fast.steps
    assert jp.solve(regulator(2.0, 0.0), throw=False).result == jp.RESULTS.no_stationary_solution


def test_an_infinite_value_is_reported():
    """The equation has a solution, but it is negative, though the reward is not."""
    problem = jp.Stationary(lambda t, x, y, z, gamma: gamma[0, 0] / 2 + 0.3 * x @ z + x @ x - 0.4 * y, x0=1.0)
    with pytest.raises(jp.SolveError, match="no stable, finite solution"):
        jp.solve(problem)


def test_transformations():
    numbers = np.array([[0.5, 0.1], [-1.0, 0.3]])
    found = quick_jit(jax.vmap(jax.value_and_grad(lambda own: jp.solve(regulator(*own), jp.Grid(64)).value)))(numbers)
    for got, expected in zip(found, jax.vmap(jax.value_and_grad(lambda own: riccati(*own)))(numbers), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-4)


def test_a_perpetual_put_from_its_builder_in_float32():
    entry = jp.gallery.load("perpetual-put")
    market = {"spot": np.float32(100), "horizon": None, "volatility": 0.3, "rate": 0.05, "american": True}
    problem = jp.models.uncertain_volatility(lambda s: jnp.maximum(100 - s[0], 0), **market)
    solution = assert_solves(problem, entry.reference, 1e-3 * entry.reference)
    paths = jp.simulate(problem, solution, key=KEY, paths=500, steps=512)
    assert solution.value.dtype == np.float32 and abs(paths.value / entry.reference - 1) < 0.01


def test_the_error_holds_wherever_a_free_boundary_falls_between_nodes():
    for power in np.linspace(0.8, 3, 40).tolist():

        def generator(t, x, y, z, gamma, power=power):
            return 0.05 * (x[0] ** 2 * gamma[0, 0] / power + x[0] * z[0] - y)

        solution = jp.solve(jp.Stationary(generator, x0=100, obstacle=lambda t, x: jnp.maximum(100 - x[0], 0)))
        exact = 100 / (1 + power) * (power / (1 + power)) ** power
        assert abs(solution.value - exact) <= solution.error < 3e-4 * exact


def test_an_ergodic_control_and_its_feedback():
    stated = {"reward": lambda t, x, a: x @ x + a**2, "sense": "min", "x0": 0.5, "horizon": None, "ergodic": True}
    problem = jp.models.control(lambda t, x, a: a, 1.0, controls=jp.models.Box(-30, 30), **stated)
    solution = assert_solves(problem, 1.0, 1e-5, jp.Grid(128))
    assert jp.models.feedback(problem, solution, 3.0, 0.8) == pytest.approx(-0.8, abs=1e-4)
    paths = jp.simulate(problem, solution, key=KEY, paths=200, steps=500, horizon=5.0)
    assert paths.times[-1] == pytest.approx(5) and abs(paths.value - 1) < 0.02


def test_ruin_for_ever_with_a_wall_and_jumps():
    """Exponential claims at the rate 1, a premium of 2 and a little noise. Ruin is a sum of two exponentials."""
    roots = np.roots([0.125, -2.125, 1])
    weights, claims = np.linalg.solve([[1, 1], 1 / (1 - roots)], [1, 1]), lambda t, x, e: jax.scipy.special.log_ndtr(e)
    stated = {"boundary": jp.Dirichlet(jp.Between(0, low=0), 1.0), "jumps": jp.Jumps(1, claims)}
    problem = jp.Stationary(lambda t, x, y, z, gamma: gamma[0, 0] / 8 + 2 * z[0], x0=2, **stated)
    assert_solves(problem, weights @ np.exp(-2 * roots), 1e-4)


@pytest.mark.slow
def test_the_error_is_narrow_between_two_circles():
    walls = jp.Dirichlet(lambda x: x @ x - 1, 1.0), jp.Dirichlet(lambda x: 4 - x @ x, 0.0)
    assert_solves(jp.Stationary(heat, x0=[0.9, 1.2], boundary=walls), 1 - math.log(1.5) / math.log(2), 1e-5)


@pytest.mark.slow
def test_a_dense_regulator_under_learned():
    """One set of programs serves a small discount, and then sees that none is too little."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 4, 4)) / 2

    def problem(discount):
        def generator(t, x, y, z, gamma):
            return jnp.trace(gamma) / 2 + (a @ x) @ z + x @ x - jnp.sum((z @ b) ** 2) / 4 - discount * y

        return jp.Stationary(generator, x0=np.ones(4))

    p = linalg.solve_continuous_are(a - 0.005 * np.eye(4), b, np.eye(4), np.eye(4))
    solution = assert_solves(problem(0.01), p.sum() + np.trace(p) / 0.01, 1e-3, TINY)
    np.testing.assert_allclose(solution.hessian, 2 * p, atol=1e-6)
    assert jp.solve(problem(0.0), TINY, key=KEY, throw=False).result == jp.RESULTS.no_stationary_solution


@pytest.mark.parametrize("name", ["ergodic-wells-10", pytest.param("committor-10", marks=pytest.mark.slow)])
def test_the_gallery_under_learned(name):
    entry = jp.gallery.load(name)
    assert_solves(entry.problem, entry.reference, entry.target, jp.Learned(units=16, points=512, paths=4096))


@pytest.mark.parametrize("method", [jp.Tree(), jp.Regression(jp.Polynomial(2))])
def test_a_method_that_cannot_names_one_that_can(method):
    with pytest.raises(ValueError, match=r"`Stationary` problem. Use `Grid\(\)`"):
        jp.solve(regulator(0.0, 0.1), method, key=KEY)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: jp.Problem(heat, jnp.sum, x0=0, horizon=math.inf), "use `Stationary`"),
        (lambda: jp.Stationary(heat, x0=0, ergodic=True, obstacle=lambda t, x: x[0]), "runs for ever"),
        (lambda: jp.models.fbsde(0, 1, 0, x0=0, horizon=None, events=jp.Event(1.0)), "no `events`"),
        (lambda: jp.models.fbsde(0, 1, 0, jnp.sum, x0=0, horizon=1, ergodic=True), "horizon=None"),
        (lambda: jp.models.uncertain_volatility(jnp.sum, spot=1, horizon=None, volatility=0.2), "never pays"),
        (lambda: jp.analyse(regulator(0.0, 0.1)), "solution.analysis"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_an_overflow_in_a_linear_solve_is_not_taken_for_convergence(dtype):
    """In float32, this G's derivative overflows at the far nodes."""
    case = draw("lasting_habit", 2, 3)
    assert_solves(posed(case, case.x0), case.exact(case.x0, None), 1e-3)
