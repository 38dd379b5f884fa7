"""Control with several goals, and little or no noise. A nearby local optimum is often not the best.

The references look at every goal: by upwind differences over the whole line, or from one start for each.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

from scripts.accuracy.families.case import Case, family, log_uniform
from scripts.accuracy.families.steering import PIECES, descended, runge_kutta


def howard(x, u, best, holding, variance, discount):
    """Policy iteration. `best(x, slope)` is the drift and the reward, and `holding(x)` the reward at no drift."""
    gap = x[1] - x[0]
    for _ in range(len(x)):
        slopes = np.pad(np.diff(u) / gap, 1, mode="edge")
        (falling, low), (rising, high) = best(x, slopes[:-1]), best(x, slopes[1:])
        gains = np.stack([low + falling * slopes[:-1], high + rising * slopes[1:], holding(x)])
        gains[0, (falling >= 0) | (x == x[0])] = gains[1, (rising <= 0) | (x == x[-1])] = -np.inf
        choice = np.nanargmax(gains, axis=0)
        down, up = (
            np.where(choice == k, abs(b), 0) / gap + variance(x) / (2 * gap**2) for k, b in enumerate((falling, rising))
        )
        down[0] = up[-1] = 0
        bands = np.stack([-np.roll(up, 1), discount + down + up, -np.roll(down, -1)])
        last, u = u, linalg.solve_banded((1, 1), bands, np.choose(choice, [low, high, holding(x)]))
        if abs(u - last).max() < 1e-9:
            break
    return u


def over_the_line(ends, guess, *terms):
    """The stationary value, extrapolated from 64,000 and 128,000 cells."""

    def exact(x0, _):
        x, values = np.linspace(*ends, 251), []
        u = guess(x)
        for k in range(10):
            x, last = np.linspace(*ends, 250 * 2**k + 1), x
            u = howard(x, np.interp(x, last, u), *terms)
            values.append(np.interp(x0[0], x, u))
        return 2 * values[-1] - values[-2]

    return exact


@family(choosing=(1,))
def lake(rng, d):
    """A shallow lake under a load of phosphorus, which is either kept clear or given up."""
    damage, loss, discount = rng.uniform(0.4, 0.6), rng.uniform(0.6, 0.68), rng.uniform(0.02, 0.05)
    noise = rng.integers(2) * rng.uniform(0.01, 0.05)

    def flow(x):
        return x**2 / (1 + x**2) - loss * x

    def generator(t, x, y, z, gamma):
        spreading = (noise * x[0]) ** 2 * gamma[0, 0] / 2
        return -jnp.log(-z[0]) - 1 - damage * x[0] ** 2 + flow(x[0]) * z[0] + spreading - discount * y

    def best(x, slope):
        load = -1 / np.minimum(slope, -1e-3)
        return flow(x) + load, np.log(load) - damage * x**2

    terms = best, lambda x: np.log(-flow(x)) - damage * x**2, lambda x: (noise * x) ** 2, discount
    exact = over_the_line((0.01, 6), lambda x: -5 * x - x**2, *terms)
    return Case(generator, lambda x: -x[0], rng.uniform(0.5, 1.1, 1), None, exact)


def hollows(rng, d, count=3):
    """A cost with a shallow hollow near zero, and deeper ones a few units away; and their centres."""
    directions = rng.normal(size=(count, d))
    distances = np.append(0.2, rng.uniform(2.5, 5, count - 1))
    centres = distances[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    depths, widths = np.append(1, rng.uniform(1.5, 4, count - 1)), rng.uniform(0.7, 1.3, count)
    return lambda x: 5 - depths @ jnp.exp(-jnp.sum((x - centres) ** 2, axis=1) / widths**2), centres


@family(choosing=(1,))
def settler(rng, d):
    """Moves to the hollow that is worth the journey, and stays for ever."""
    (cost, _), discount = hollows(rng, 1), log_uniform(rng, 0.01, 0.3)
    noise = rng.integers(2) * log_uniform(rng, 0.005, 0.05)

    def generator(t, x, y, z, gamma):
        return z @ z / 2 - cost(x) + noise**2 * gamma[0, 0] / 2 - discount * y

    def holding(x):
        with jax.enable_x64(True):
            return -np.asarray(jax.vmap(cost)(x[:, None]))

    terms = lambda x, slope: (slope, holding(x) - slope**2 / 2), holding, lambda x: noise**2 + 0 * x, discount
    return Case(generator, None, np.zeros(1), None, over_the_line((-8, 8), holding, *terms), uncertainty=1e-6)


@family(choosing=(1, 2, 3), venturing=(10, 30, 5))
def prizes(rng, d):
    """The hollows are paid only at the horizon, so Hopf and Lax's formula holds."""
    cost, centres = hollows(rng, d)

    def exact(x, tau):
        with jax.enable_x64(True):
            slope = jax.jit(jax.value_and_grad(lambda end: cost(end) + jnp.sum((end - x) ** 2) / (2 * tau)))
            return min(optimize.minimize(slope, end, jac=True, tol=1e-12).fun for end in centres)

    return Case(lambda t, x, y, z, gamma: -z @ z / 2, cost, np.zeros(d), rng.uniform(3, 10), exact)


def journeys(drift, gain, cost, d, horizon, firsts):
    """Controls cost `|a|² / 2`. Each of `firsts` gives one that leads to a goal, as a function of the time."""

    def generator(t, x, y, z, gamma):
        return drift(x) @ z - jnp.sum((z @ gain) ** 2) / 2 + cost(x)

    def exact(x, tau):
        def total(controls):
            def step(y, a):
                def rate(y):
                    return jnp.append(drift(y[:-1]) + gain @ a, cost(y[:-1]) + a @ a / 2)

                return runge_kutta(rate, y, tau / len(controls)), None

            controls = controls.reshape(-1, gain.shape[1])
            return jax.lax.scan(step, jnp.append(x, 0), controls)[0][-1]

        with jax.enable_x64(True):
            return descended(total, [first(np.linspace(0, tau, PIECES)[:, None]) for first in firsts])

    return Case(generator, lambda x: 0 * x[0], np.zeros(d), horizon, exact, uncertainty=2e-6)


@family(choosing=(2, 3, 1), venturing=(8, 5, 16))
def commuter(rng, d):
    """The hollows are a running cost, and the velocity is the control."""
    cost, centres = hollows(rng, d)
    firsts = [lambda t, c=c, k=k: c * k * np.exp(-k * t) for c in centres for k in (0.7, 2)]
    return journeys(jnp.zeros_like, np.eye(d), cost, d, rng.uniform(4, 12), firsts)


@family(choosing=(2,))
def trolley(rng, d):
    """The same on a line, where the control is the acceleration."""
    cost, centres = hollows(rng, 1)
    firsts = [lambda t, c=c, k=k: c * k**2 * (1 - k * t) * np.exp(-k * t) for c in centres for k in (0.7, 1.5, 3)]
    drift, gain = lambda x: jnp.array([x[1], 0]), np.eye(2)[:, 1:]
    return journeys(drift, gain, lambda x: cost(x[:1]) + x[1] ** 2 / 10, d, rng.uniform(6, 14), firsts)
