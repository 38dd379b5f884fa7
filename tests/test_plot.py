"""What the pictures show, read back from their axes."""

import math

import helpers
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


def test_mistakes_are_named(solution):
    with pytest.raises(ValueError, match="`direction` must be below 1"):
        jp.plot.slice(solution, 1)
    with pytest.raises(TypeError, match="what `simulate` returned"):
        jp.plot.paths(solution)
    with pytest.raises(ValueError, match="list of solutions"):
        jp.plot.convergence(solution)
