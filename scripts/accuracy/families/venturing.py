"""As in choosing.py, in more than three dimensions. The start lies by a poor goal, and better ones are further off."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.special import logsumexp

from scripts.accuracy.families.case import Case, family, log_uniform
from scripts.accuracy.families.choosing import hollows, journeys


def sites(rng, d):
    """Their centres and their costs."""
    directions, distances = rng.normal(size=(3, d)), np.append(0.5, rng.uniform(2.5, 5, 2))
    centres = distances[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return centres, np.append(4, rng.uniform(1, 3, 2))


def bowls(rng, d):
    """Three quadratics, each as it is after so long under a control that costs `|a|² / 2`; and their curvatures."""
    (centres, costs), k = sites(rng, d), rng.uniform(1, 4, (3, d))
    return lambda x, tau: costs + (k / (1 + k * tau) * (x - centres) ** 2).sum(axis=1) / 2, k


def steering(temperature):
    return lambda t, x, y, z, gamma: -z @ z / 2 + temperature * jnp.trace(gamma) / 2


@family(venturing=(6, 30, 100))
def least(rng, d):
    """g is the least of the bowls, and there is no noise."""
    each, _ = bowls(rng, d)
    terms = lambda t, x, y, z, gamma: -z @ z / 2, lambda x: jnp.min(each(x, 0))
    return Case(*terms, np.zeros(d), rng.uniform(3, 10), lambda x, tau: each(x, tau).min())


@family(venturing=(20, 6, 10))
def modes(rng, d):
    """Steering onto a cold mixture of Gaussians."""
    (each, k), heat = bowls(rng, d), log_uniform(rng, 0.01, 0.3)

    def exact(x, tau):
        return -heat * logsumexp(-each(x, tau) / heat - np.log(1 + k * tau).sum(axis=1) / 2)

    def terminal(x):
        return -heat * jax.nn.logsumexp(-each(x, 0) / heat)

    return Case(steering(heat), terminal, np.zeros(d), rng.uniform(3, 10), exact)


@family(venturing=(4, 8, 6))
def haze(rng, d):
    """Gaussian hollows, with noise. Cole and Hopf's integral is sampled about the start and about each best end."""
    (cost, centres), heat = hollows(rng, d), log_uniform(rng, 0.003, 0.4)

    def exact(x, tau):
        def total(end):
            return cost(end) + jnp.sum((end - x) ** 2) / (2 * tau)

        with jax.enable_x64(True):
            ends = [
                optimize.minimize(jax.jit(jax.value_and_grad(total)), end, jac=True, tol=1e-12).x for end in centres
            ]
            parts = [(x, tau)] + [(c, k * d / float(jnp.trace(jax.hessian(total)(c)))) for c in ends for k in (1, 2, 4)]
            random = np.random.default_rng(0)
            y = np.concatenate([c + (heat * v) ** 0.5 * random.normal(size=(200_000, d)) for c, v in parts])
            logs = [-((y - c) ** 2).sum(axis=1) / (2 * heat * v) - d / 2 * np.log(v) for c, v in parts]
            weights = logs[0] - logsumexp(logs, axis=0) - np.asarray(jax.vmap(cost)(y)) / heat
        return -heat * (logsumexp(weights) - np.log(200_000))

    return Case(steering(heat), cost, np.zeros(d), rng.uniform(3, 10), exact, uncertainty=1e-3 * heat)


@family(venturing=(6, 4, 12))
def docks(rng, d):
    """The control is the acceleration, and the running cost is nearly that of the cheapest dock."""
    n = d // 2
    centres, costs = sites(rng, n)

    def cost(x):
        return x[n:] @ x[n:] / 10 - 0.3 * jax.nn.logsumexp(-(costs + jnp.sum((x[:n] - centres) ** 2, axis=1) / 2) / 0.3)

    firsts = [lambda t, c=c, k=k: c * k**2 * (1 - k * t) * np.exp(-k * t) for c in centres for k in (0.7, 1.5)]
    return journeys(lambda x: jnp.append(x[n:], 0 * x[n:]), np.eye(d)[:, n:], cost, d, rng.uniform(8, 14), firsts)


@family(venturing=(5, 6, 4))
def tilted(rng, d):
    """Each coordinate may cross to a second well, and neighbours would rather agree. So there are `2^d` goals."""
    tilt, coupling, horizon = rng.uniform(-0.1, 0.3, d), rng.uniform(0.02, 0.1), rng.uniform(6, 12)

    def cost(x):
        return 4 + ((x * (x - 2)) ** 2 / 2 - tilt * x).sum() + coupling * ((x[1:] - x[:-1]) ** 2).sum() / 2

    # Each crossing takes 4/3.
    ends = sorted(np.array(list(itertools.product((0, 2), repeat=d))), key=lambda e: horizon * cost(e) + e.sum() / 1.5)
    firsts = [lambda t, end=end: 1.5 * end * np.exp(-1.5 * t) for end in ends[:8]]
    return journeys(jnp.zeros_like, np.eye(d), cost, d, horizon, firsts)
