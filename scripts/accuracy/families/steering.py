"""Nonlinear plants with little or no noise: vehicles, arms, orbits and epidemics.

Without noise, the reference optimises a piecewise constant control directly, on two grids.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize

from scripts.accuracy.families.case import Case, family

PIECES = 200


def runge_kutta(rate, y, h):
    rates = [rate(y)]
    for share in (0.5, 0.5, 1):
        rates.append(rate(y + share * h * rates[-1]))
    return y + h * jnp.array([1, 2, 2, 1]) @ jnp.stack(rates) / 6


def descended(total, firsts, limits=None):
    """The least `total` of a flat array of controls, from the best of these starts, extrapolated in their number."""

    def descend(controls):
        options = {"maxiter": 5000, "ftol": 1e-15, "gtol": 1e-11}
        bounds = limits and [limits] * controls.size
        return optimize.minimize(slope, controls.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    slope = jax.jit(jax.value_and_grad(total))
    coarse = min(map(descend, firsts), key=lambda found: np.nan_to_num(found.fun, nan=np.inf))
    fine = descend(np.repeat(coarse.x.reshape(firsts[0].shape), 2, axis=0))
    return fine.fun + (fine.fun - coarse.fun) / 3


def transcribed(drift, gain, cost, terminal, x0, horizon, limits=None, starts=1, plans=()):
    """The least of `∫ cost + |a|² / 2 dt + terminal`, for `x' = drift + gain a`, from random starts and these plans."""
    m = gain(x0).shape[1]

    def total(controls):
        h = horizon / (len(controls) // m)

        def step(y, a):
            def rate(y):
                return jnp.append(drift(y[:-1]) + gain(y[:-1]) @ a, cost(y[:-1]) + a @ a / 2)

            return runge_kutta(rate, y, h), None

        y = jax.lax.scan(step, jnp.append(x0, 0), controls.reshape(-1, m))[0]
        return y[-1] + terminal(y[:-1])

    rng = np.random.default_rng(0)
    firsts = [np.repeat(2 * (k > 0) * rng.normal(size=(4, m)), PIECES // 4, axis=0) for k in range(starts)]
    return descended(total, [*firsts, *plans], limits)


def plant(drift, gain, cost, terminal, x0, horizon, limits=None, starts=1, plans=list):
    matrix = gain if callable(gain) else lambda x: jnp.asarray(gain)

    def generator(t, x, y, z, gamma):
        push = z @ matrix(x)
        a = -push if limits is None else jnp.clip(-push, *limits)
        return drift(x) @ z + a @ push + a @ a / 2 + cost(x)

    def exact(x, tau):
        with jax.enable_x64(True):
            return transcribed(drift, matrix, cost, terminal, jnp.asarray(x, float), tau, limits, starts, plans())

    return Case(generator, terminal, np.asarray(x0, float), horizon, exact, uncertainty=2e-6)


def tumbling(inertia):
    """A rigid body's drift, in Euler's angles."""

    def drift(x):
        s, c, tilt, spin = jnp.sin(x[0]), jnp.cos(x[0]), x[1], x[3:]
        yaw = (s * spin[1] + c * spin[2]) / jnp.cos(tilt)
        turning = jnp.stack([spin[0] + jnp.sin(tilt) * yaw, c * spin[1] - s * spin[2], yaw])
        return jnp.append(turning, -jnp.cross(spin, inertia * spin) / inertia)

    return drift


@family(steering=(6,))
def satellite(rng, d):
    inertia = rng.uniform(2, 4, 3)
    gain, x0 = np.vstack([np.zeros((3, 3)), np.diag(2 / inertia)]), rng.uniform(-1, 1, 6) * np.repeat([0.8, 0.3], 3)
    return plant(tumbling(inertia), gain, lambda x: x[:3] @ x[:3] / 2 + 5 * x[3:] @ x[3:], lambda x: x @ x / 2, x0, 5)


@family(steering=(4,))
def arm(rng, d):
    """Two links under gravity, with a motor at each joint, reaching for a point."""
    mass, angle = rng.uniform(0.5, 1), rng.uniform(-1, 1)
    target = rng.uniform(1, 1.8) * np.array([np.cos(angle), np.sin(angle)])

    def inverse(x):
        c = mass * jnp.cos(x[1])
        return jnp.linalg.inv(jnp.array([[1 + 2 * mass + 2 * c, mass + c], [mass + c, mass]]))

    def drift(x):
        whirl = mass * jnp.sin(x[1]) * jnp.stack([x[3] * (2 * x[2] + x[3]), -(x[2] ** 2)])
        weight = 2 * (jnp.array([1 + mass, 0]) * jnp.cos(x[0]) + mass * jnp.cos(x[0] + x[1]))
        return jnp.append(x[2:], inverse(x) @ (whirl - weight))

    def terminal(x):
        angles = jnp.cumsum(x[:2])
        return 10 * jnp.sum((jnp.stack([jnp.cos(angles), jnp.sin(angles)]).sum(axis=1) - target) ** 2) + x[2:] @ x[2:]

    def gain(x):
        return 3 * jnp.vstack([jnp.zeros((2, 2)), inverse(x)])

    def torques(end):
        """Those of a smooth move to these angles. Random ones make the arm whirl, and seldom lead there."""
        s, move = (np.arange(PIECES)[:, None] + 0.5) / PIECES, end - x0[:2]
        states = np.hstack([x0[:2] + move * s**2 * (3 - 2 * s), move * 6 * s * (1 - s) / horizon])
        pushes = move * (6 - 12 * s) / horizon**2 - jax.vmap(drift)(states)[:, 2:]
        return np.linalg.solve(jax.vmap(gain)(states)[:, 2:], pushes[..., None])[..., 0]

    def plans():
        half = np.arccos(np.linalg.norm(target) / 2)
        poses = [np.array([angle - side * half, 2 * side * half]) for side in (1, -1)]
        return [torques(pose + 2 * np.pi * np.array(turns)) for pose in poses for turns in [(0, 0), (0, 1), (0, -1)]]

    x0, horizon = np.array([-1.2, rng.uniform(0.3, 1), 0, 0]), 2.0
    return plant(drift, gain, lambda x: x[2:] @ x[2:] / 10, terminal, x0, horizon, starts=4, plans=plans)


@family(steering=(5,))
def car(rng, d):
    """A bicycle model that changes lane and stops, with bounded throttle and steering."""
    target = np.array([rng.uniform(3, 5), rng.uniform(1, 2), 0, 0, 0])

    def drift(x):
        return x[3] * jnp.stack([jnp.cos(x[2]), jnp.sin(x[2]), jnp.sin(x[4]), 0 * x[0], 0 * x[0]])

    def terminal(x):
        return 3 * jnp.sum((x - target) ** 2)

    return plant(drift, np.eye(5)[:, 3:], lambda x: x[4] ** 2, terminal, [0, 0, 0, 1.5, 0], 4.0, (-0.6, 0.6))


@family(steering=(4,))
def orbit(rng, d):
    """A transfer between circular orbits, in Cartesian coordinates."""
    radius = rng.uniform(1.3, 1.7)

    def drift(x):
        return jnp.append(x[2:], -x[:2] / (x[:2] @ x[:2]) ** 1.5)

    def terminal(x):
        momentum = x[0] * x[3] - x[1] * x[2]
        return 5 * ((x[:2] @ x[:2] - radius**2) ** 2 + (x[:2] @ x[2:]) ** 2 + (momentum - radius**0.5) ** 2)

    return plant(drift, np.eye(4)[:, 2:] / 5, lambda x: 0 * x[0], terminal, [1, 0, 0, 1], rng.uniform(3, 6), starts=4)


@family(steering=(4, 8, 16))
def epidemic(rng, d):
    """Susceptible and infected shares in towns that mix, each of which can lock down."""
    n = d // 2
    contact = rng.uniform(2, 3) * (0.8 * np.eye(n) + 0.2 * rng.dirichlet(np.ones(n), n))

    def infections(x):
        return x[:n] * (contact @ x[n:])

    def drift(x):
        return jnp.append(-infections(x), infections(x) - x[n:])

    def gain(x):
        return jnp.vstack([jnp.diag(infections(x)), -jnp.diag(infections(x))])

    ill = rng.uniform(0.005, 0.05, n)
    costs = (lambda x: 20 * x[n:] @ x[n:]), lambda x: n - x[:n].sum()
    return plant(drift, gain, *costs, np.append(1 - ill, ill), 6.0, (0, 0.7))


@family(steering=(6, 8, 12))
def swarm(rng, d):
    """Robots on a circle cross to the far side, and avoid each other. There are many local optima."""
    n = d // 2
    angles, (i, j) = 2 * np.pi * (np.arange(n) + rng.uniform(-0.2, 0.2, n)) / n, np.triu_indices(n, 1)
    x0 = 2 * np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
    goal = -x0 + rng.normal(size=d) / 3

    def cost(x):
        places = x.reshape(n, 2)
        return 20 * jnp.exp(-2 * jnp.sum((places[i] - places[j]) ** 2, axis=1)).sum()

    return plant(lambda x: 0 * x, np.eye(d), cost, lambda x: 5 * jnp.sum((x - goal) ** 2), x0, 1.0, starts=60)


def twist(rng, d, noise):
    """Noisy double integrators in disguise: each true velocity is `v + a sin(W p)`, for positions `p`."""
    n = d // 2
    W, a = rng.normal(size=(n, n)) / n**0.5, rng.uniform(0.5, 1.5, n)

    def speeds(xp, x):
        return x[n:] + a * xp.sin(W @ x[:n])

    def generator(t, x, y, z, gamma):
        p, v = x[:n], speeds(jnp, x)
        moving = v @ z[:n] - (a * jnp.cos(W @ p) * (W @ v)) @ z[n:]
        return moving - z[n:] @ z[n:] / 2 + p @ p / 2 + noise**2 * jnp.diag(gamma)[n:].sum() / 2

    return speeds, generator


@family(steering=(4, 12, 32))
def twisted(rng, d):
    n, noise, horizon = d // 2, rng.uniform(0.05, 0.2), rng.uniform(1, 3)
    (speeds, generator), weight = twist(rng, d, noise), rng.uniform(1, 5)

    def riccati(_, w):
        pp, pv, vv, _ = w
        return [1 - pv**2, pp - pv * vv, 2 * pv - vv**2, noise**2 * vv]

    def exact(x, tau):
        pp, pv, vv, c = integrate.solve_ivp(riccati, (0, tau), [weight, 0, weight, 0], rtol=1e-11, atol=1e-13).y[:, -1]
        p, v = x[:n], speeds(np, x)
        return (pp * p @ p + 2 * pv * p @ v + vv * v @ v + n * c) / 2

    def terminal(x):
        return weight * (x[:n] @ x[:n] + jnp.sum(speeds(jnp, x) ** 2)) / 2

    return Case(generator, terminal, 1.5 * rng.normal(size=d), horizon, exact)
