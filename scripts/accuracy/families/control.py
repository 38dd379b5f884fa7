"""Control problems and equations of physics, on the whole state space."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logsumexp, softmax

from scripts.accuracy.families import references as ref
from scripts.accuracy.families.case import Case, family, log_uniform


def linear_quadratic(A, B, Q, F, noise, x0, horizon):
    def generator(t, x, y, z, gamma):
        return (A @ x) @ z + noise**2 @ jnp.diag(gamma) / 2 + x @ Q @ x - jnp.sum((z @ B) ** 2) / 4

    def exact(x, tau):
        P, c = ref.riccati(A, B, Q, F, noise, tau)
        return x @ P @ x + c

    return Case(generator, lambda x: x @ F @ x, x0, horizon, exact)


def random_plant(rng, d):
    A, B, root = rng.normal(size=(d, d)) / d**0.5, rng.normal(size=(d, (d + 1) // 2)), rng.normal(size=(d, d))
    return 0.7 * A - 0.2 * np.eye(d), B / d**0.5, root @ root.T / d + 0.1 * np.eye(d)


@family(low=(2, 3), high=(10, 40, 100))
def regulator(rng, d):
    """A linear-quadratic regulator with dense matrices. Every other state has no noise."""
    A, B, Q = random_plant(rng, d)
    noise = rng.uniform(0.2, 0.6, d) * (np.arange(d) % 2)
    return linear_quadratic(A, B, Q, np.diag(rng.uniform(0, 1, d)), noise, rng.normal(size=d), rng.uniform(1, 3))


@family(low=(2,), high=(6, 10, 20))
def execution(rng, d):
    """Selling d / 2 assets against price impact and reverting signals, with a stiff penalty on what is left."""
    k = d // 2
    eye, zero = np.eye(k), np.zeros((k, k))
    risk = rng.uniform(0.5, 2) * (0.6 * eye + 0.4)
    A = np.block([[zero, zero], [zero, -np.diag(rng.uniform(1, 5, k))]])
    B = np.vstack([np.diag(rng.uniform(0.05, 0.2, k) ** -0.5), zero])
    Q, F = np.block([[risk, -eye / 2], [-eye / 2, zero]]), np.diag(np.repeat([log_uniform(rng, 2, 20), 0], k))
    x0 = np.append(rng.uniform(0.7, 1.5, k), rng.uniform(-0.3, 0.3, k))
    return linear_quadratic(A, B, Q, F, np.append(np.zeros(k), rng.uniform(0.3, 1, k)), x0, 1.0)


@family(high=(6, 12, 20))
def noisy_controls(rng, d):
    """A regulator whose controls add noise, so that G inverts a matrix made from γ."""
    A, B, Q = random_plant(rng, d)
    D, noise, m = 0.6 * rng.normal(size=B.shape) / d**0.5, rng.uniform(0.2, 0.6, d), B.shape[1]

    def generator(t, x, y, z, gamma):
        gain = (z @ B) @ jnp.linalg.solve(2 * jnp.eye(m) + D.T @ gamma @ D, z @ B) / 2
        return (A @ x) @ z + noise**2 @ jnp.diag(gamma) / 2 + x @ Q @ x - gain

    def slope(w):
        P = w[:-1].reshape(d, d)
        gain = P @ B @ np.linalg.solve(np.eye(m) + D.T @ P @ D, B.T @ P)
        return np.append(A.T @ P + P @ A + Q - gain, noise**2 @ np.diag(P))

    def exact(x, tau):
        w = ref.integrate(slope, np.append(np.eye(d), 0), tau)
        return x @ w[:-1].reshape(d, d) @ x + w[-1]

    return Case(generator, lambda x: x @ x, rng.normal(size=d), rng.uniform(0.5, 2), exact)


def steered(t, x, y, z, gamma):
    """The least cost of steering a Brownian motion at the rate `|a|² / 2`. Then `exp(-u)` solves the heat equation."""
    return (jnp.trace(gamma) - z @ z) / 2


@family(low=(1, 2), high=(10, 50, 100), huge=(1000,))
def wells(rng, d):
    """Each coordinate ends in a double well of its own depth."""
    depth = rng.uniform(0.5, 3, d)

    def exact(x, tau):
        return sum(ref.cole_hopf(lambda s, c=c: c * (s * s - 1) ** 2, at, tau) for c, at in zip(depth, x, strict=True))

    return Case(steered, lambda x: depth @ (x * x - 1) ** 2, rng.uniform(-1, 1, d), rng.uniform(0.3, 1), exact)


@family(high=(8, 20, 50))
def chain(rng, d):
    """Ginzburg and Landau's chain: double wells coupled to their neighbours. The reference is a transfer matrix."""
    depth, coupling = rng.uniform(0.3, 1.5), rng.uniform(0.2, 1)

    def exact(x, tau):
        n = np.linspace(-8, 8, 321)
        weights, carried, total, before = softmax(-n * n / 2), None, 0.0, None
        for s in x[:, None] + tau**0.5 * n:
            linked = 1 if before is None else np.exp(-coupling * (s[:, None] - before) ** 2) @ carried
            carried, before = weights * np.exp(-depth * (s * s - 1) ** 2) * linked, s
            total, carried = total - np.log(carried.sum()), carried / carried.sum()
        return total

    def terminal(x):
        return depth * jnp.sum((x * x - 1) ** 2) + coupling * jnp.sum(jnp.diff(x) ** 2)

    return Case(steered, terminal, rng.uniform(-0.5, 0.5, d), rng.uniform(0.3, 1), exact)


@family(low=(2,), high=(6, 20, 50))
def targets(rng, d):
    """Steering onto a mixture of Gaussians, as diffusion samplers do."""
    centres, variance = 2.5 * rng.normal(size=(rng.integers(2, 6), d)) / d**0.5, rng.uniform(0.15, 0.6)

    def exact(x, tau):
        return d / 2 * np.log(1 + tau / variance) - logsumexp(-((x - centres) ** 2).sum(1) / (2 * (variance + tau)))

    def terminal(x):
        return -jax.nn.logsumexp(-((x - centres) ** 2).sum(1) / (2 * variance))

    return Case(steered, terminal, np.zeros(d), 1.0, exact, size=d / 2)


@family(high=(10, 50, 100))
def neighbours(rng, d):
    """A made solution that couples each coordinate to the next, under Pucci's diagonal operator."""
    c, phase, T = rng.uniform(0.5, 1.5, d) / d, rng.uniform(0, 6, d), rng.uniform(0.3, 1)

    def angle(xp, t, x):
        return t + phase + x + xp.cos(xp.roll(x, -1))

    def pucci(q):
        return jnp.sum(q / 2 + jnp.abs(q) / 4)

    def generator(t, x, y, z, gamma):
        sine, cosine = c * jnp.sin(angle(jnp, t, x)), c * jnp.cos(angle(jnp, t, x))
        bend = -sine - jnp.roll(sine, 1) * jnp.sin(x) ** 2 - jnp.roll(cosine, 1) * jnp.cos(x)
        return pucci(jnp.diag(gamma)) - pucci(bend) - cosine.sum()

    def exact(x, tau):
        return c @ np.sin(angle(np, T - tau, x))

    return Case(generator, lambda x: c @ jnp.sin(angle(jnp, T, x)), rng.normal(size=d), T, exact, size=0.5)


@family(low=(2, 3), high=(4, 8, 12))
def monge_ampere(rng, d):
    """A made convex solution of 4d ridges, under `log det(I + γ)`."""
    W, b, T = rng.normal(size=(4 * d, d)) / d**0.5, rng.normal(size=4 * d), rng.uniform(0.3, 1)

    def generator(t, x, y, z, gamma):
        s = jax.nn.sigmoid(W @ x + b + t)
        made = (W.T * s * (1 - s)) @ W
        return jnp.linalg.slogdet(jnp.eye(d) + gamma)[1] - jnp.linalg.slogdet(jnp.eye(d) + made)[1] - s.sum()

    def exact(x, tau):
        return np.logaddexp(0, W @ x + b + T - tau).sum()

    return Case(generator, lambda x: jax.nn.softplus(W @ x + b + T).sum(), np.zeros(d), T, exact, size=d)


@family(low=(1,))
def burgers(rng, d):
    """Burgers' equation from a sine wave, until after its shock has formed."""
    nu = log_uniform(rng, 0.003, 0.1)

    def exact(x, tau):
        s = x[0] + np.linspace(-5, 5, 100001)
        return softmax(-((x[0] - s) ** 2 / (2 * tau) + np.cos(np.pi * s) / np.pi) / (2 * nu)) @ (x[0] - s) / tau

    def generator(t, x, y, z, gamma):
        return nu * gamma[0, 0] - y * z[0]

    return Case(
        generator, lambda x: -jnp.sin(jnp.pi * x[0]), rng.uniform(0.05, 0.8, 1), rng.uniform(0.4, 1), exact, size=1
    )


@family(low=(1,))
def fokker_planck(rng, d):
    """The density of a particle in a double well. G's drift points outwards, and grows as a cube."""
    a, D, mean, spread = rng.uniform(0.5, 2), rng.uniform(0.1, 0.5), rng.uniform(-0.5, 0.5), rng.uniform(0.2, 0.4)

    def density(xp, s):
        return xp.exp(-((s - mean) ** 2) / (2 * spread**2)) / (spread * (2 * np.pi) ** 0.5)

    def generator(t, x, y, z, gamma):
        return D * gamma[0, 0] + a * (x[0] ** 3 - x[0]) * z[0] + a * (3 * x[0] ** 2 - 1) * y

    @cache
    def line(tau):
        return ref.linear_line(
            lambda _, s: (D, a * (s**3 - s), a * (3 * s * s - 1)), lambda s: density(np, s), -4, 4, tau
        )

    x0, T = rng.uniform(-1.2, 1.2, 1), rng.uniform(0.5, 5)
    return Case(generator, lambda x: density(jnp, x[0]), x0, T, lambda x, tau: float(line(tau)(x[0])), size=0.5)


@family(low=(1, 2))
def hopf_lax(rng, d):
    """A first-order equation whose solution grows kinks. Only the viscosity solution is right."""
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    k, phase = rng.uniform(1.5, 3, d), rng.uniform(0, 6, d)

    def exact(x, tau):
        move = np.linspace(-6, 6, 240001)[:, None]
        return (np.cos(k * (turn @ x + move) + phase) + move**2 / (2 * tau)).min(0).sum()

    def generator(t, x, y, z, gamma):
        return -z @ z / 2

    return Case(
        generator, lambda x: jnp.cos(k * (turn @ x) + phase).sum(), np.zeros(d), rng.uniform(0.5, 1.5), exact, size=d
    )


@family(low=(1, 2))
def front(rng, d):
    """Nagumo's travelling front, which arrives at x0 from several of its own widths away."""
    D, k, a, T = log_uniform(rng, 0.01, 1), rng.uniform(5, 30), rng.uniform(0.1, 0.3), rng.uniform(0.5, 1.5)
    width, speed, normal = (
        (2 * D / k) ** 0.5,
        (2 * D * k) ** 0.5 * (0.5 - a),
        np.linalg.qr(rng.normal(size=(d, 1)))[0][:, 0],
    )

    def generator(t, x, y, z, gamma):
        return D * jnp.trace(gamma) + k * y * (1 - y) * (y - a)

    def exact(x, tau):
        return expit((normal @ x + speed * tau) / width)

    x0 = normal * (rng.uniform(-1, 1) * width - speed * T)
    return Case(generator, lambda x: jax.nn.sigmoid(normal @ x / width), x0, T, exact, size=1)
