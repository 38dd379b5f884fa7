"""Many dimensions, with structures that `high` lacks: networks, all pairs, ranks, and a running average."""

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from scripts.accuracy.families.case import Case, family
from scripts.accuracy.families.control import steered
from scripts.accuracy.families.finance import one_factor


def normal_rule(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@family(further=(8, 20, 50))
def network(rng, d):
    """Oscillators on a random tree, steered into step. The reference passes messages from the leaves to the root."""
    child, strength = np.arange(1, d), rng.uniform(0.3, 1, d - 1)
    parent = rng.integers(0, child)

    def exact(x, tau):
        nodes, weights = normal_rule(48)
        ends, beliefs = x[:, None] + tau**0.5 * nodes, np.tile(weights, (d, 1))
        for i, j, k in reversed(list(zip(child, parent, strength, strict=True))):
            beliefs[j] *= np.exp(-k * (1 - np.cos(ends[j][:, None] - ends[i]))) @ beliefs[i]
        return -np.log(beliefs[0].sum())

    def terminal(x):
        return strength @ (1 - jnp.cos(x[child] - x[parent]))

    return Case(steered, terminal, rng.normal(size=d) * 0.7, rng.uniform(0.3, 1), exact)


@family(further=(8, 20, 50))
def kuramoto(rng, d):
    """The same with every pair coupled. Two Gaussian integrals make the oscillators independent."""
    coupling = rng.uniform(0.5, 2)

    def exact(x, tau):
        nodes, weights = normal_rule(48)
        ends, levels = x[:, None] + tau**0.5 * nodes, np.linspace(-2.5, 2.5, 161) * coupling
        a, b = (part.ravel() for part in np.meshgrid(levels, levels))
        prior = -d * (a * a + b * b) / (2 * coupling)
        sites = sum(np.log(np.exp(np.outer(a, np.cos(end)) + np.outer(b, np.sin(end))) @ weights) for end in ends)
        return coupling * d / 2 - logsumexp(sites, b=softmax(prior))

    def terminal(x):
        return coupling / (2 * d) * jnp.sum(1 - jnp.cos(x[:, None] - x))

    return Case(steered, terminal, rng.normal(size=d) * 0.7, rng.uniform(0.3, 1), exact)


@family(further=(4, 8, 20))
def second_worst(rng, d):
    """A put on the second lowest price. Given the common factor, the number below a level is a sum of coin tosses."""
    rho, strike = rng.uniform(0.1, 0.6), rng.uniform(90, 105)
    generator, sigma, r = one_factor(rng, d, rho)

    def exact(x, tau):
        (common, weights), (nodes, widths) = normal_rule(64), np.polynomial.legendre.leggauss(400)
        gap = (np.log(strike * (nodes[:, None] + 1) / 2 / x) - (r - sigma**2 / 2) * tau) / (sigma * tau**0.5)
        none, one = 1.0, 0.0
        for p in np.moveaxis(ndtr((gap - rho**0.5 * common[:, None, None]) / (1 - rho) ** 0.5), 2, 0):
            none, one = none * (1 - p), one * (1 - p) + none * p
        return np.exp(-r * tau) * weights @ (1 - none - one) @ widths * strike / 2

    def terminal(x):
        return jnp.maximum(strike - jnp.sort(x)[1], 0)

    return Case(generator, terminal, rng.uniform(90, 110, d), rng.uniform(0.5, 2), exact)


@family(further=(5, 11, 21))
def asian_basket(rng, d):
    """A call on a geometric mean over assets and over time. The last coordinate gathers it, and has no noise."""
    rho, strike, horizon = rng.uniform(0.1, 0.6), rng.uniform(92, 105), rng.uniform(0.5, 2)
    market, sigma, r = one_factor(rng, d - 1, rho)
    shares = rng.dirichlet(np.full(d - 1, 4.0))

    def generator(t, x, y, z, gamma):
        return market(t, x[:-1], y, z[:-1], gamma[:-1, :-1]) + shares @ jnp.log(x[:-1]) * z[-1]

    def exact(x, tau):
        mean = (x[-1] + tau * shares @ np.log(x[:-1]) + tau**2 / 2 * shares @ (r - sigma**2 / 2)) / horizon
        variance = (rho * (shares @ sigma) ** 2 + (1 - rho) * shares**2 @ sigma**2) * tau**3 / 3 / horizon**2
        low = (mean - np.log(strike)) / variance**0.5
        return np.exp(-r * tau) * (np.exp(mean + variance / 2) * ndtr(low + variance**0.5) - strike * ndtr(low))

    def terminal(x):
        return jnp.maximum(jnp.exp(x[-1] / horizon) - strike, 0)

    return Case(generator, terminal, np.append(rng.uniform(90, 110, d - 1), 0), horizon, exact)
