"""Problems that change abruptly just before the horizon: a huge penalty for missing a target, or a tiny bequest."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg

from scripts.accuracy.families.case import Case, family, log_uniform


def through_layer(slope, start, tau):
    """An ODE, in the logarithm of the time left."""
    span = np.log([1e-30, tau])
    found = integrate.solve_ivp(
        lambda s, w: np.exp(s) * np.asarray(slope(w)), span, start, "DOP853", rtol=1e-11, atol=1e-30, max_step=0.5
    )
    return found.y[:, -1]


def pinned(A, B, Q, F, noise, x0, horizon):
    """The least mean of `∫ x·Qx + a·a dt + x·Fx`, for `dX = (AX + Ba) dt + noise dW`, by Hamilton's linear flow."""
    d = len(A)

    def generator(t, x, y, z, gamma):
        return (A @ x) @ z + noise**2 @ jnp.diag(gamma) / 2 + x @ Q @ x - jnp.sum((z @ B) ** 2) / 4

    def weights(tau):
        flow = linalg.expm(tau * np.block([[-A, B @ B.T], [Q, A.T]])) @ np.vstack([np.eye(d), F])
        return np.linalg.solve(flow[:d].T, flow[d:].T)

    def exact(x, tau):
        def added(s):
            return np.exp(s) * noise**2 @ np.diag(weights(np.exp(s)))

        return x @ weights(tau) @ x + integrate.quad(added, -40, np.log(tau), epsrel=1e-9, limit=200)[0]

    return Case(generator, lambda x: x @ F @ x, x0, horizon, exact)


@family(ending=(1, 2, 1, 3), ending_high=(5, 20, 50))
def liquidation(rng, d):
    """Almgren and Chriss's sale of d assets, with a penalty that stands for having to sell them all."""
    risk, impact = rng.uniform(0.3, 2) * (0.6 * np.eye(d) + 0.4), rng.uniform(0.05, 0.3, d)
    penalty = log_uniform(rng, 1e4, 1e10) * np.eye(d)
    return pinned(0 * risk, np.diag(impact**-0.5), risk, penalty, np.zeros(d), rng.uniform(0.5, 2, d), 1.0)


@family(ending=(1, 2), ending_high=(4, 10, 30))
def bridge(rng, d):
    """A noisy state that must end on its target. The noise then costs as the logarithm of the penalty."""
    A, penalty = rng.normal(size=(d, d)) / (2 * d**0.5), np.diag(log_uniform(rng, 1e3, 1e8, d))
    return pinned(A, np.eye(d), 0 * A, penalty, rng.uniform(0.2, 0.6, d), rng.normal(size=d), rng.uniform(0.5, 2))


@family(ending=(2,), ending_high=(4, 6, 12))
def docking(rng, d):
    """Masses that must come to rest at the origin, with the least effort."""
    k = d // 2
    A, B = np.eye(d, k=k) - rng.uniform(0, 0.5) * np.eye(d, k=-k), np.eye(d, k, -k)
    penalty = log_uniform(rng, 1e3, 1e6) * np.eye(d)
    return pinned(A, B, 0 * A, penalty, np.zeros(d), rng.normal(size=d), rng.uniform(1, 3))


@family(ending=(1,), ending_high=(4, 10))
def power_impact(rng, d):
    """A sale whose cost is a power `p` of its speed, as are the risk and the penalty of the holding."""
    p, risk, impact = rng.uniform(1.5, 3), rng.uniform(0.2, 2, d), rng.uniform(0.1, 0.5, d)
    penalty, q = log_uniform(rng, 1e3, 1e7), p / (p - 1)

    def generator(t, x, y, z, gamma):
        return risk @ jnp.abs(x) ** p - (p - 1) * impact @ jnp.abs(z / (p * impact)) ** q

    def exact(x, tau):
        weights = through_layer(lambda a: risk - (p - 1) * impact * (a / impact) ** q, np.full(d, penalty), tau)
        return weights @ np.abs(x) ** p

    return Case(generator, lambda x: penalty * jnp.sum(jnp.abs(x) ** p), rng.uniform(0.5, 2, d), 1.0, exact)


@family(ending=(1, 2), ending_high=(4, 10))
def singular(rng, d):
    """The backward equation of a sale under a lognormal impact. Its terminal value stands for infinity."""
    volatility, penalty = rng.uniform(0.2, 0.8, d) / d**0.5, log_uniform(rng, 1e4, 1e10)
    growth = volatility @ volatility / 2

    def generator(t, x, y, z, gamma):
        return volatility**2 @ jnp.diag(gamma) / 2 - y**2 / jnp.exp(x.sum())

    def exact(x, tau):
        return np.exp(x.sum()) / (np.exp(-growth * tau) / penalty - np.expm1(-growth * tau) / growth)

    return Case(generator, lambda x: penalty * jnp.exp(x.sum()), rng.uniform(-1, 0, d) / d, rng.uniform(0.5, 2), exact)


@family(ending=(1, 1, 2), ending_high=(4, 6))
def spendthrift(rng, d):
    """Merton's consumption with next to no bequest. Each of `d - 1` lognormal factors scales the utility."""
    R = rng.choice([rng.uniform(0.3, 0.8), rng.uniform(1.5, 6)])
    discount, r, sharpe = rng.uniform(0.04, 0.1), rng.uniform(0.01, 0.04), rng.uniform(0.1, 0.3)
    weight, moods = log_uniform(rng, 1e-8, 1e-4) ** R, rng.uniform(0.1, 0.3, d - 1) / d**0.5
    nu = (discount - moods @ moods / 2 - (1 - R) * (r + sharpe**2 / (2 * R))) / R

    def utility(x):
        return jnp.exp(x[1:].sum()) * x[0] ** (1 - R) / (1 - R)

    def generator(t, x, y, z, gamma):
        spending = R / (1 - R) * z[0] ** (1 - 1 / R) * jnp.exp(x[1:].sum() / R)
        saving = r * x[0] * z[0] - (sharpe * z[0]) ** 2 / (2 * gamma[0, 0])
        return spending + saving + moods**2 @ jnp.diag(gamma)[1:] / 2 - discount * y

    def exact(x, tau):
        years = weight ** (1 / R) * np.exp(-nu * tau) - np.expm1(-nu * tau) / nu
        return years**R * np.exp(x[1:].sum()) * x[0] ** (1 - R) / (1 - R)

    x0 = np.append(log_uniform(rng, 1, 100), np.zeros(d - 1))
    return Case(generator, lambda x: weight * utility(x), x0, rng.uniform(5, 30), exact)


@family(ending=(1,))
def log_spendthrift(rng, d):
    """The same under a logarithmic utility."""
    discount, r, sharpe = rng.uniform(0.02, 0.1), rng.uniform(0.01, 0.04), rng.uniform(0.1, 0.4)
    weight = log_uniform(rng, 1e-10, 1e-4)

    def generator(t, x, y, z, gamma):
        return r * x[0] * z[0] - (sharpe * z[0]) ** 2 / (2 * gamma[0, 0]) - jnp.log(z[0]) - 1 - discount * y

    def exact(x, tau):
        def slope(w):
            return 1 - discount * w[0], w[0] * (r + sharpe**2 / 2) - np.log(w[0]) - 1 - discount * w[1]

        return through_layer(slope, [weight, 0], tau) @ [np.log(x[0]), 1]

    return Case(generator, lambda x: weight * jnp.log(x[0]), log_uniform(rng, 50, 500, 1), rng.uniform(5, 30), exact)


@family(ending=(1,))
def cake(rng, d):
    """Eating a cake that earns interest, with no noise."""
    R, discount, r = rng.choice([0.5, 2, 3]), rng.uniform(0.04, 0.1), rng.uniform(0, 0.04)
    weight, nu = log_uniform(rng, 1e-8, 1e-4) ** R, (discount - (1 - R) * r) / R

    def generator(t, x, y, z, gamma):
        return R / (1 - R) * z[0] ** (1 - 1 / R) + r * x[0] * z[0] - discount * y

    def exact(x, tau):
        return (weight ** (1 / R) * np.exp(-nu * tau) - np.expm1(-nu * tau) / nu) ** R * x[0] ** (1 - R) / (1 - R)

    x0 = log_uniform(rng, 1, 100, 1)
    return Case(generator, lambda x: weight * x[0] ** (1 - R) / (1 - R), x0, rng.uniform(2, 30), exact)


@family(ending=(2,), ending_high=(4, 10))
def proceeds(rng, d):
    """Cartea and Jaimungal's sale of `d / 2` assets, whose prices are in the state. What is left sells at a loss."""
    k = d // 2
    impact, risk, volatility = log_uniform(rng, 1e-3, 1e-2, k), log_uniform(rng, 1e-3, 1e-1, k), rng.uniform(0.1, 1, k)
    penalty = log_uniform(rng, 10, 1e4)

    def generator(t, x, y, z, gamma):
        selling = jnp.sum((x[k:] - z[:k]) ** 2 / (4 * impact))
        return selling + volatility**2 @ jnp.diag(gamma)[k:] / 2 - risk @ x[:k] ** 2

    def exact(x, tau):
        rest, rise = np.sqrt(impact * risk), np.tanh(np.sqrt(risk / impact) * tau)
        return x[:k] @ x[k:] - rest * (penalty + rest * rise) / (rest + penalty * rise) @ x[:k] ** 2

    x0 = np.append(rng.uniform(5, 20, k), rng.uniform(10, 50, k))
    return Case(generator, lambda x: x[:k] @ (x[k:] - penalty * x[:k]), x0, 1.0, exact)
