"""What the pictures show, read back from their axes."""

import math

import equinox as eqx
import helpers
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY
from matplotlib import pyplot

import jaxpde as jp

PROBLEM = helpers.heat_problem()


@pytest.fixture(scope="module")
def solution():
    yield jp.solve(PROBLEM, steps=32)
    pyplot.close("all")


def test_a_slice_is_the_solution(solution):
    for line, t in zip(jp.plot.slice(solution).lines, (0, 0.25, 0.5), strict=False):
        x, u = line.get_data()
        covered = np.array([solution.covers(t, point) for point in x])
        assert np.ptp(x[covered]) > (3 if t else 1.5)
        np.testing.assert_allclose(u, np.where(covered, math.exp((t - 0.5) / 2) * np.cos(x), np.nan), atol=1e-3)
    s, u = jp.plot.slice(solution, [2.0], times=0, span=(0, 20)).lines[0].get_data()
    np.testing.assert_allclose(u[:4], math.exp(-0.25) * np.cos(2 * s[:4]), atol=1e-3)
    assert np.isnan(u[-1])


def test_convergence_has_error_bars(solution):
    (bars,) = jp.plot.convergence([solution], reference=1).collections
    np.testing.assert_allclose(bars.get_segments()[0][:, 1], solution.value + np.array([-1, 1]) * solution.error)


def test_the_edge_of_the_monotone_region():
    """The heat equation is monotone just where `p ≤ σ0²`."""
    edge = jp.plot.monotone_region(PROBLEM, jp.Scheme(0.3, 1), steps=32).collections[1]
    p, sigma0 = edge.get_paths()[0].vertices.T
    np.testing.assert_allclose(p, sigma0**2, atol=2e-3)


def test_paths(solution):
    simulated = jp.simulate(PROBLEM, solution, key=KEY, paths=5, steps=4)
    for ax, shown in zip(jp.plot.paths(simulated, count=3), (simulated.X, simulated.Y, simulated.Z), strict=True):
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], shown[:3].reshape(3, -1))


def test_a_slice_at_the_horizon_is_the_payoff_and_surfaces_show_the_policy():
    """A capped call is exercised at its cap. Its worst volatility is high where it is convex, far below that."""
    market = {"spot": 100, "horizon": 1, "volatility": (0.1, 0.2), "rate": 0.05, "american": True}
    problem = jp.models.uncertain_volatility(lambda s: jnp.clip(s[0] - 90, 0, 20), **market)
    solution, spans = jp.solve(problem, jp.Grid(96), steps=64), ((0.5, 0.9), (80, 120))
    x, u = jp.plot.slice(solution, times=1, span=(80, 120)).lines[0].get_data()
    np.testing.assert_allclose(u, np.clip(x - 90, 0, 20), atol=1e-9)

    def drawn(show):
        return jp.plot.surface(solution, show=show, problem=problem, spans=spans).collections[0].get_array()

    assert drawn("u")[60, 0] == pytest.approx(solution.evaluate(0.5, 100))
    assert drawn("exercise")[100:].all() and not drawn("exercise")[:70].any()
    np.testing.assert_allclose(drawn("control")[0], 0.2)
    switches = jp.plot.paths(jp.simulate(problem, solution, key=KEY, paths=50, steps=16))[2]
    assert switches.get_title().startswith("volatility") and len(switches.collections) == 2 and not switches.lines


def test_one_wide_bar_does_not_hide_the_rest(solution):
    wide = eqx.tree_at(lambda own: own.error, solution, solution.error + 10)
    assert np.ptp(jp.plot.convergence([wide, solution]).get_ylim()) < 0.01


def test_mistakes_are_named(solution):
    with pytest.raises(ValueError, match="`direction` must be below 1"):
        jp.plot.slice(solution, 1)
    with pytest.raises(TypeError, match="what `simulate` returned"):
        jp.plot.paths(solution)
    with pytest.raises(ValueError, match="no exercise region"):
        jp.plot.surface(solution, show="exercise")
    with pytest.raises(ValueError, match="list of solutions"):
        jp.plot.convergence(solution)
