"""Nonlinear plants that are brought to rest and held there for ever, half of them with no discount.

Without noise, the reference optimises a control directly over a long horizon, as a change to the linear regulator's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from scripts.accuracy.families.case import Case, family
from scripts.accuracy.families.steering import descended, runge_kutta, tumbling, twist

# The horizon is so many of the linear regulator's slowest time constants. Its own cost stands for the rest.
TIME_CONSTANTS, PIECES = 5, 300


def regulated(drift, gain, cost, x0, goal, discount):
    """The least of `∫ exp(-discount t) (cost + |a|² / 2) dt`, for `x' = drift + gain a`."""
    (d, m), a = gain.shape, np.asarray(jax.jacfwd(drift)(goal)) - discount / 2 * np.eye(len(goal))
    riccati = linalg.solve_continuous_are(a, gain, np.asarray(jax.hessian(cost)(goal)), np.eye(m))
    horizon = TIME_CONSTANTS / -np.linalg.eigvals(a - gain @ gain.T @ riccati).real.max()

    def total(changes):
        h = 1 / (len(changes) // m)

        def step(y, change):
            """`y` is the state, a clock whose steps are shortest at first, and the cost."""

            def rate(y):
                x, s = y[:d], y[d]
                control, speed = change - (x - goal) @ riccati @ gain, horizon * (0.2 + 1.6 * s)
                running = jnp.exp(-discount * horizon * s * (0.2 + 0.8 * s)) * (cost(x) + control @ control / 2)
                return jnp.append(speed * (drift(x) + gain @ control), jnp.stack([1, speed * running]))

            return jax.lax.fori_loop(0, 4, lambda _, y: runge_kutta(rate, y, h / 4), y), None

        y = jax.lax.scan(step, jnp.append(x0, jnp.zeros(2)), changes.reshape(-1, m))[0]
        return y[-1] + np.exp(-discount * horizon) * (y[:d] - goal) @ riccati @ (y[:d] - goal) / 2

    return descended(total, [np.zeros((PIECES, m))])


def plant(rng, drift, gain, cost, x0, goal=0.0):
    discount = rng.integers(2) * rng.uniform(0.02, 0.3)

    def generator(t, x, y, z, gamma):
        return drift(x) @ z - jnp.sum((z @ gain) ** 2) / 2 + cost(x) - discount * y

    def exact(x, tau):
        with jax.enable_x64(True):
            return regulated(drift, gain, cost, jnp.asarray(x, float), goal + np.zeros(len(x)), discount)

    return Case(generator, None, np.asarray(x0, float), None, exact, uncertainty=1e-5)


@family(regulating=(8, 16, 24))
def flame(rng, d):
    """Burgers's equation with a bistable source, between cold ends, with two heaters."""
    s, viscosity, growth = np.linspace(0, 1, d + 2)[1:-1], rng.uniform(0.05, 0.1), rng.uniform(1, 2)

    def drift(x):
        padded = jnp.pad(x, 1)
        carried = (padded[2:] ** 2 - padded[:-2] ** 2) * (d + 1) / 4
        return viscosity * jnp.diff(padded, 2) * (d + 1) ** 2 - carried + growth * (x - x**3)

    gain = 4.0 * np.column_stack([abs(s - 0.3) < 0.12, abs(s - 0.7) < 0.12])
    x0 = rng.normal(size=3) @ np.sin(np.pi * np.outer([1, 2, 3], s))
    return plant(rng, drift, gain, lambda x: jnp.mean(x**2), x0)


@family(regulating=(6, 12, 20))
def generators(rng, d):
    """The swing equations of a power grid, after a fault."""
    n = d // 2
    ties = np.triu(rng.uniform(0, 4 / n, (n, n)), 1)

    def drift(x):
        flows = jnp.sum((ties + ties.T) * jnp.sin(x[:n, None] - x[:n]), axis=1)
        return jnp.append(x[n:], -flows - jnp.sin(x[:n]) - 0.2 * x[n:])

    return plant(rng, drift, np.eye(d)[:, n:], lambda x: x @ x, rng.uniform(-1.2, 1.2, d))


@family(regulating=(6,))
def attitude(rng, d):
    inertia = rng.uniform(2, 4, 3)
    gain, x0 = np.vstack([np.zeros((3, 3)), np.diag(2 / inertia)]), rng.uniform(-1, 1, 6) * np.repeat([0.8, 0.3], 3)
    return plant(rng, tumbling(inertia), gain, lambda x: x[:3] @ x[:3] / 2 + 5 * x[3:] @ x[3:], x0)


@family(regulating=(2, 6, 10))
def springs(rng, d):
    """A chain of masses on hardening springs, with a motor on every other one."""
    n, hardness = d // 2, rng.uniform(0.3, 1)

    def drift(x):
        stretch = jnp.diff(x[:n], prepend=0, append=0)
        return jnp.append(x[n:], jnp.diff(stretch + hardness * stretch**3) - 0.1 * x[n:])

    return plant(rng, drift, np.eye(d)[:, n::2], lambda x: x @ x, rng.uniform(-1, 1, d))


@family(regulating=(4, 7, 2))
def species(rng, d):
    """Lotka and Volterra's food web, steered to coexistence by stocking and culling."""
    goal, eaten = rng.uniform(0.5, 2, d), np.triu(rng.uniform(0, 1, (d, d)), 1)

    def drift(x):
        return x * ((eaten - eaten.T - 0.1 * np.eye(d)) @ (x - goal))

    return plant(rng, drift, np.eye(d)[:, ::2], lambda x: jnp.sum((x - goal) ** 2), goal * rng.uniform(0.4, 2, d), goal)


@family(regulating=(12, 4, 24))
def disguised(rng, d):
    """The noisy double integrators of `twisted`, discounted."""
    n, discount, noise = d // 2, rng.uniform(0.02, 0.3), rng.uniform(0.05, 0.2)
    (speeds, generator), a = twist(rng, d, noise), np.array([[0, 1], [0, 0]]) - discount / 2 * np.eye(2)
    riccati = linalg.solve_continuous_are(a, np.eye(2)[:, 1:], np.diag([1, 0]), np.eye(1))

    def exact(x, tau):
        true = np.stack([x[:n], speeds(np, x)])
        return (np.sum(true * (riccati @ true)) + n * noise**2 * riccati[1, 1] / discount) / 2

    return Case(lambda t, x, y, *rest: generator(t, x, y, *rest) - discount * y, None, rng.normal(size=d), None, exact)
