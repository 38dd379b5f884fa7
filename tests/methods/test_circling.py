"""A noisy mass in Kramers's double well, under `Grid`. The pilot's own diffusion heats it until it gets away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import jaxpde as jp

X0, FRICTION = np.array([0.6, 0.2]), 0.5


def motion(x, z, gamma, heat=1.0):
    return FRICTION * heat * gamma[1, 1] + x[1] * z[0] + (x[0] - x[0] ** 3 - FRICTION * x[1]) * z[1]


def energy(x):
    return (x[0] ** 2 - 1) ** 2 / 4 + x[1] ** 2 / 2


def warming(heat=1.0, gain=0.0):
    """Friction and noise change the energy at a known rate, so `u = energy + heat · friction · (T - t)`."""

    def generator(t, x, y, z, gamma):
        return motion(x, z, gamma, heat) + FRICTION * x[1] ** 2 + (gain and gain * (x[1] ** 2 - z[1] ** 2))

    return jp.Problem(generator, energy, x0=X0, horizon=4)


def test_its_energy():
    solution = jp.solve(warming())
    assert abs(solution.value - energy(X0) - 2) < solution.error < 5e-4
    np.testing.assert_allclose(solution.evaluate(2, [-1, 0.5]), energy([-1, 0.5]) + 1, rtol=1e-3)


@pytest.mark.slow
def test_steered_under_jit_and_grad(dtype):
    found = jax.jit(jax.value_and_grad(lambda heat: jp.solve(warming(heat, 0.3)).value))(1.0)
    np.testing.assert_allclose(found, [energy(X0) + 2, 2], rtol=1e-3)


@pytest.mark.slow
def test_gibbs_law():
    solution = jp.solve(jp.Stationary(lambda t, x, y, z, gamma: motion(x, z, gamma) + x[0] ** 2, x0=X0, ergodic=True))
    q = np.linspace(-6, 6, 2001)
    assert abs(solution.value - softmax(-energy([q, 0])) @ q**2) < solution.error < 5e-4


@pytest.mark.slow
def test_an_infinite_moment_still_fails():
    """The energy's law has the tail `exp(-energy)`, or nearly so by the horizon."""
    problem = jp.Problem(
        lambda t, x, y, z, gamma: motion(x, z, gamma), lambda x: jnp.exp(2 * energy(x)), x0=X0, horizon=6
    )
    assert jp.solve(problem, throw=False).result != jp.RESULTS.successful


@pytest.mark.slow
def test_and_so_does_its_logarithm():
    def generator(t, x, y, z, gamma):
        return motion(x, z, gamma) + 2 * FRICTION * z[1] ** 2

    assert jp.solve(jp.Problem(generator, energy, x0=X0, horizon=6), throw=False).result != jp.RESULTS.successful
