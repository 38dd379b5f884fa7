"""A noisy mass on a spring that stiffens, as Duffing's does, or in Kramers's double well. Only its speed has noise."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from scripts.accuracy.families.case import Case, family


def _oscillator(rng):
    """The generator of its motion, its potential, its temperature, and a start."""
    spring, friction, noise = rng.uniform(-1.5, 4), rng.uniform(0.3, 1), rng.uniform(0.4, 1)

    def motion(x, z, gamma):
        return noise**2 * gamma[1, 1] / 2 + x[1] * z[0] - (spring * x[0] + x[0] ** 3 + friction * x[1]) * z[1]

    return motion, lambda q: spring * q**2 / 2 + q**4 / 4, noise**2 / (2 * friction), 0.7 * rng.normal(size=2)


@family(circling=(2,))
def gibbs(rng, d):
    """The long-run mean of the squared state, which Gibbs's law gives."""
    motion, potential, heat, x0 = _oscillator(rng)
    q = np.linspace(-8, 8, 4001)

    def generator(t, x, y, z, gamma):
        return motion(x, z, gamma) + x @ x

    mean = softmax(-potential(q) / heat) @ q**2 + heat
    return Case(generator, None, x0, None, lambda x, tau: mean, extra=lambda jp: {"ergodic": True})


def _made(rng, gain):
    """With the running cost that makes the solution the energy, and a wave."""
    (motion, potential, _, x0), horizon = _oscillator(rng), rng.uniform(2, 5)

    def exact(x, tau):
        return 2 + (1 + tau / 2) * (potential(x[0]) + x[1] ** 2 / 2) + jnp.sin(x[0] + tau)

    def plant(x, z, gamma):
        return motion(x, z, gamma) - gain * z[1] ** 2 / 2 if gain else motion(x, z, gamma)

    def generator(t, x, y, z, gamma):
        slope, ageing = jax.grad(exact, (0, 1))(x, horizon - t)
        return plant(x, z, gamma) + ageing - plant(x, slope, jax.hessian(exact)(x, horizon - t))

    return Case(generator, lambda x: exact(x, 0), x0, horizon, exact)


@family(circling=(2,))
def duffing(rng, d):
    return _made(rng, 0)


@family(circling=(2,))
def steered_duffing(rng, d):
    return _made(rng, rng.uniform(0.1, 1))
