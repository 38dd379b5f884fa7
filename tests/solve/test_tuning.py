"""`tune`, judged by errors and margins that it never sees."""

import helpers
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import jaxpde as jp
from jaxpde import gallery


def test_example_1_under_jit_beats_both_of_the_papers_choices():
    problem = gallery.load("example-6.1").problem
    scheme = helpers.quick_jit(lambda key: jp.tune(problem, steps=40, key=key))(KEY)
    misses = []
    for k in range(6):
        moved = jp.Problem(problem.generator, problem.terminal, x0=problem.x0 + np.array([k, 0, 0]), horizon=0.5)
        solution = jp.solve(moved, steps=40, scheme=scheme)
        assert solution.analysis.monotone
        misses.append(solution.scheme_value - np.sin(18 + k))
    assert np.sqrt(np.mean(np.square(misses))) <= 0.0075


@pytest.mark.slow
def test_a_rotated_frame_is_found():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    low = np.linspace(0.1, 0.8, 8)
    axes = helpers.Uncertain(jnp.asarray(low), jnp.asarray(low * np.linspace(1.2, 1.9, 8)))
    problem = jp.Problem(lambda *a: axes(*a[:4], turn @ a[4] @ turn.T), helpers.wave, x0=np.zeros(8), horizon=1)
    scheme, analysis = jp.tune(problem, steps=40, key=KEY, with_analysis=True)
    assert analysis.monotone and analysis.theta < 1e-3
    # Each column of σ0 lies along one of the generator's own axes.
    columns = np.abs(turn @ scheme.sigma0)
    np.testing.assert_allclose(columns.max(axis=0), columns.sum(axis=0), rtol=1e-2)


@pytest.mark.slow
def test_example_2_gets_a_monotone_scheme_that_follows_the_state():
    problem = gallery.load("example-6.2").problem
    scheme = jp.tune(problem, steps=40, key=KEY)
    assert callable(scheme.sigma0) and jp.analyse(problem, scheme, steps=40).monotone


def test_with_no_monotone_scheme_it_says_so_and_gives_the_witness():
    # Three diffusions of rank one. No frame of the plane has all three along its axes.
    directions = np.array([[1, 0], [0, 1], [1, 1.0]])

    def generator(t, x, y, z, gamma):
        return jnp.max(jnp.sum(directions @ gamma * directions, axis=1)) / 2

    problem = jp.Problem(generator, lambda x: jnp.cos(x[0]) * jnp.sin(2 * x[1]), x0=[0, 0], horizon=1)
    with pytest.warns(jp.MonotonicityWarning, match="best margin.*gamma="):
        _, analysis = jp.tune(problem, steps=20, key=KEY, with_analysis=True)
    assert not analysis.monotone and analysis.margin < 0
