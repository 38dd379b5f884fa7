"""Huge penalties and tiny bequests, under which `u` leaves g behind in a sliver of the horizon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, quick_jit

import jaxpde as jp
from jaxpde._problem import Equation, Layer
from jaxpde._scheme import find_layer
from scripts.accuracy.families import draw
from scripts.accuracy.families.ending import pinned
from scripts.accuracy.sweep import posed

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
SMALL = jp.Learned(units=8, points=256, paths=4096, iterations=1)


def sale(penalty, x0=1.0, impact=0.25, horizon=1.0):
    """It costs `impact` times the square of its speed, and the square of what is held."""
    return jp.Problem(
        lambda t, x, y, z, gamma: x @ x - z @ z / (4 * impact), lambda x: penalty * x @ x, x0=x0, horizon=horizon
    )


def weight(penalty, left, impact=0.25):
    """Of the square of what is held, in Almgren and Chriss's solution."""
    rest, rise = jnp.sqrt(impact), jnp.tanh(left / jnp.sqrt(impact))
    return rest * (penalty + rest * rise) / (rest + penalty * rise)


def spender(bequest, x0=2.0):
    """Merton's, with a risk aversion of two."""

    def generator(t, x, y, z, gamma):
        return -2 * jnp.sqrt(z[0]) + 0.02 * x[0] * z[0] - (0.3 * z[0]) ** 2 / (2 * gamma[0, 0]) - 0.04 * y

    return jp.Problem(generator, lambda x: -bequest / x[0] if bequest else 0.0, x0=x0, horizon=10)


def layer_of(problem):
    return quick_jit(lambda: find_layer(Equation(problem)))()


@pytest.mark.parametrize("thickness", [1e-3, 1e-12])
def test_the_clock_has_its_inverse_and_its_speed(thickness):
    layer, s = Layer(*jnp.array([thickness, -1, 2])), jnp.linspace(0, 1.5, 7)
    (t, speed), slope = layer.to_user(s), jax.vmap(jax.grad(lambda s: layer.to_user(s)[0]))(s[1:])
    np.testing.assert_allclose(layer.from_user(t), [s, 1 / speed], rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(speed[1:], slope, rtol=1e-9)
    np.testing.assert_allclose(layer.to_user(jnp.array([0, 2.0]))[0], [0, 2], atol=1e-12)


def test_a_layer_is_measured_in_any_units():
    for x0 in (1.0, 1e4, 0.0):
        layer = layer_of(sale(1e6, x0, horizon=2))
        np.testing.assert_allclose([layer.thickness, layer.power], [0.25 / 1e6 / 2, -1], rtol=1e-3)
    layer = layer_of(spender(1e-12))
    np.testing.assert_allclose([layer.thickness, layer.power], [1e-6 / 10, 2], rtol=1e-3)


@pytest.mark.parametrize("penalty", [3.0, 1e-8, -1e-8, 0.0])
def test_a_mild_or_negligible_penalty_makes_none(penalty):
    assert not layer_of(sale(penalty)).present


def test_a_sale_that_must_be_finished():
    solution = assert_solves(sale(1e7), weight(1e7, 1), 1e-5)
    for left, share in ((0.5, 2e-4), (1e-3, 0.1)):  # Snapshots are few for each decade of the layer.
        x, truth = jnp.array([left]), weight(1e7, left) * left**2
        assert abs(solution.evaluate(1 - left, x) - truth) < solution.error_at(1 - left, x) < share * truth
    np.testing.assert_allclose(solution.gradient, 2 * weight(1e7, 1), rtol=1e-5)


def test_one_program_serves_with_and_without_a_layer_and_has_derivatives():
    def value(penalty, impact, horizon):
        return jp.solve(sale(penalty, impact=impact, horizon=horizon), jp.Grid(96), steps=512).value

    def exact(penalty, impact, horizon):
        return weight(penalty, horizon, impact)

    found, truth = (
        quick_jit(jax.vmap(jax.value_and_grad(f, (1, 2)), (0, None, None)))(jnp.array([2.0, 1e5]), 0.25, 1.0)
        for f in (value, exact)
    )
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(truth), rtol=1e-4)


def test_a_date_keeps_its_time():
    """Trading is four times as dear in the first half."""

    def generator(t, x, y, z, gamma):
        return x @ x - z @ z / jnp.where(t < 0.5, 4, 1)

    problem = jp.Problem(generator, lambda x: 1e6 * x @ x, x0=1.0, horizon=1)
    assert_solves(problem, weight(weight(1e6, 0.5), 0.5, 1.0), 2e-5)


def test_next_to_no_bequest():
    rate = (0.04 + 0.02 + 0.3**2 / 4) / 2
    years = 1e-6 * np.exp(-10 * rate) - np.expm1(-10 * rate) / rate
    assert_solves(spender(1e-12), -(years**2) / 2, 1e-5 * years**2)


@pytest.mark.parametrize("method", [None, SMALL])
def test_none_at_all_is_refused_with_the_remedy(method):
    with pytest.raises(ValueError, match="no bequest.*tiny weight"):
        jp.solve(spender(0), method, key=KEY)


def test_a_noisy_state_that_must_hit_its_target_in_four_dimensions():
    case = draw("bridge", 4, 1)
    truth = case.exact(case.x0, case.horizon)
    solution = assert_solves(posed(case, case.x0), truth, 1e-5 * truth, SMALL)
    assert solution.scheme_value == pytest.approx(truth, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "d"), [("proceeds", 2), ("singular", 2), ("cake", 1), ("singular", 4), ("docking", 4)]
)
def test_other_kinds(name, d):
    case = draw(name, d, 2)
    truth = case.exact(case.x0, case.horizon)
    assert_solves(posed(case, case.x0), truth, 1e-4 * abs(truth))


def test_a_mass_that_is_brought_to_rest_and_is_written_with_matrices():
    zero = np.zeros((2, 2))
    case = pinned(np.eye(2, k=1), np.eye(2, 1, -1), zero, 200 * np.eye(2), zero[0], np.array([1.0, 0]), 2.0)
    assert_solves(posed(case, case.x0), case.exact(case.x0, case.horizon), 1e-4)


@pytest.mark.slow
def test_a_layer_that_the_grid_cannot_hold_is_named():
    """It is no blow-up of the solution."""
    problem = jp.Problem(lambda t, x, y, z, gamma: x[1] * z[0] - z[1] ** 2, lambda x: 1e7 * x @ x, x0=[1, 0], horizon=2)
    with pytest.raises(jp.SolveError, match="layer.*Learned"):
        jp.solve(problem)
