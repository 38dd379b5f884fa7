"""Random problems of five families that Grid was not designed on, solved with no settings, against closed forms."""

import argparse
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxpde as jp
from scripts.timing import configure, header, row


def kinetic(rng):
    """A call on the position of a damped particle, which noise reaches only through its velocity."""
    friction, spring, noise, horizon = rng.uniform([0.3, 0.5, 0.3, 1], [2, 4, 1, 4])
    x0, drift = rng.normal(size=2), np.array([[0, 1], [-spring, -friction]])

    def generator(t, x, y, z, gamma):
        return x[1] * z[0] - (spring * x[0] + friction * x[1]) * z[1] + noise**2 * gamma[1, 1] / 2

    def moments(_, state):
        spread = drift @ state[2:].reshape(2, 2)
        return np.append(drift @ state[:2], spread + spread.T + np.diag([0, noise**2]))

    end = integrate.solve_ivp(moments, (0, horizon), np.append(x0, np.zeros(4)), rtol=1e-11, atol=1e-13).y[:, -1]
    mean, deviation = end[0], math.sqrt(end[2])
    exact = mean * stats.norm.cdf(mean / deviation) + deviation * stats.norm.pdf(mean / deviation)
    return jp.Problem(generator, lambda x: jnp.maximum(x[0], 0), x0=x0, horizon=horizon), exact


def fisher(rng):
    """Ablowitz and Zeppetella's wave of Fisher's equation, which invades an unstable state."""
    diffusion, rate, horizon, offset = rng.uniform([0.05, 1, 1, -1], [2, 6, 3, 1])
    width, speed = math.sqrt(6 * diffusion / rate), 5 * math.sqrt(diffusion * rate / 6)

    def generator(t, x, y, z, gamma):
        return diffusion * gamma[0, 0] + rate * y * (1 - y)

    x0 = speed * horizon + offset * width
    problem = jp.Problem(generator, lambda x: jax.nn.sigmoid(-x[0] / width) ** 2, x0=x0, horizon=horizon)
    return problem, (1 + math.exp(offset)) ** -2


def heston_investor(rng):
    """Power utility in Heston's market, whose premium is proportional to the variance."""
    kappa, theta, xi, rho, premium = rng.uniform([1, 0.03, 0.2, -0.8, 1], [5, 0.09, 0.6, 0, 3])
    aversion, variance, horizon = rng.uniform([2, 0.02, 1], [6, 0.1, 10])

    def generator(t, x, y, z, gamma):
        wealth, v = x
        gain = -v * (premium * z[0] + rho * xi * gamma[0, 1]) ** 2 / (2 * gamma[0, 0])
        return gain + 0.02 * wealth * z[0] + kappa * (theta - v) * z[1] + xi**2 * v * gamma[1, 1] / 2

    def riccati(_, state):
        b, share = state[0], (1 - aversion) / aversion
        return share * (premium + rho * xi * b) ** 2 / 2 - kappa * b + (xi * b) ** 2 / 2, kappa * theta * b

    b, a = integrate.solve_ivp(riccati, (0, horizon), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    exact = math.exp(a + b * variance + 0.02 * (1 - aversion) * horizon) / (1 - aversion)
    return jp.Problem(
        generator, lambda x: x[0] ** (1 - aversion) / (1 - aversion), x0=[1, variance], horizon=horizon
    ), exact


def stochastic_rates(rng):
    """A long call on a stock, under Vasicek's short rate."""
    sigma, kappa, theta, eta, rho = rng.uniform([0.15, 0.05, 0.02, 0.005, -0.6], [0.4, 1, 0.06, 0.025, 0.6])
    rate, strike, horizon = rng.uniform([0, 80, 2], [0.06, 140, 15])

    def generator(t, x, y, z, gamma):
        s, r = x
        second = (sigma * s) ** 2 * gamma[0, 0] / 2 + rho * sigma * eta * s * gamma[0, 1] + eta**2 * gamma[1, 1] / 2
        return second + r * (s * z[0] - y) + kappa * (theta - r) * z[1]

    def duration(left):
        return -math.expm1(-kappa * left) / kappa

    once, twice = (integrate.quad(lambda left, k=k: (eta * duration(left)) ** k, 0, horizon)[0] for k in (1, 2))
    paid = strike * math.exp(twice / 2 - theta * horizon - (rate - theta) * duration(horizon))
    deviation = math.sqrt(sigma**2 * horizon + 2 * rho * sigma * once + twice)
    d1 = math.log(100 / paid) / deviation + deviation / 2
    exact = 100 * stats.norm.cdf(d1) - paid * stats.norm.cdf(d1 - deviation)
    return jp.Problem(generator, lambda x: jnp.maximum(x[0] - strike, 0), x0=[100, rate], horizon=horizon), exact


def fast_diffusion(rng):
    """`v_s = (log v)_xx`, whose diffusion grows without bound in the tails, and whose solution dies at time `life`."""
    life, k, share, x0 = rng.uniform([0.5, 0.5, 0.2, -1], [3, 2, 0.8, 1])

    def generator(t, x, y, z, gamma):
        return gamma[0, 0] / y - (z[0] / y) ** 2

    problem = jp.Problem(generator, lambda x: 2 * k**2 * life / jnp.cosh(k * x[0]) ** 2, x0=x0, horizon=share * life)
    return problem, 2 * k**2 * life * (1 - share) / math.cosh(k * x0) ** 2


FAMILIES = kinetic, fisher, heston_investor, stochastic_rates, fast_diffusion


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    configure()
    header("family", "seed", "relative miss", "relative `error`", "seconds")
    for number, family in enumerate(FAMILIES):
        for seed in range(seeds):
            (problem, exact), started = family(np.random.default_rng([number, seed])), time.perf_counter()
            solution = jp.solve(problem, throw=False)
            cells = [f"{abs(figure / exact):.1e}" for figure in (solution.value - exact, solution.error)]
            cells = cells if solution.result == jp.RESULTS.successful else [jp.RESULTS[solution.result][:60], ""]
            row(family.__name__, seed, *cells, f"{time.perf_counter() - started:.0f}")


if __name__ == "__main__":
    main()
