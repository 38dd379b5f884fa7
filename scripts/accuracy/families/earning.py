"""Investors with more than their wealth to think of: a wage to come, a habit to feed, or a target to meet.

In each, markets are complete where it matters, so the investor acts as one who holds the present value of all that.
"""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad

from scripts.accuracy.families.case import Case, family, log_uniform
from scripts.accuracy.families.finance import reverting_premia
from scripts.accuracy.families.references import integrate


def annuity(rate, tau):
    return -np.expm1(-rate * tau) / rate


class Investor:
    """Merton's, with the Sharpe ratios of `count` independent risks."""

    def __init__(self, rng, count=1):
        self.R = rng.choice([0.7, 1.5, 2, 3, 5]) * rng.uniform(0.95, 1.05)
        self.r, self.discount = rng.uniform(0.01, 0.04), rng.uniform(0.05, 0.08)
        self.sharpe = rng.uniform(0.15, 0.35, count) / count**0.5
        self.growth = (1 - self.R) * (self.r + self.sharpe @ self.sharpe / (2 * self.R))
        self.nu = (self.discount - self.growth) / self.R

    def utility(self, c):
        return c ** (1 - self.R) / (1 - self.R)

    def spending(self, price):
        return self.R / (1 - self.R) * price ** (1 - 1 / self.R)

    def investing(self, x, z, gamma, hedges=0.0):
        return self.r * x[0] * z[0] - jnp.sum((self.sharpe * z[0] + hedges) ** 2) / (2 * gamma[0, 0])

    def value(self, total, tau, bequest=1.0):
        """With consumption, and a bequest that is worth so many years of it."""
        return (annuity(self.nu, tau) + bequest * np.exp(-self.nu * tau)) ** self.R * self.utility(total)


@family(earning=(1,))
def life_cycle(rng, d):
    """Merton (1971), in dollars. The wage stops on retirement, and the start may be with nothing, or in debt."""
    own, wage, horizon = Investor(rng), log_uniform(rng, 1, 1e5), rng.uniform(20, 60)
    retired, bequest = horizon * rng.uniform(0.6, 0.8), rng.choice([1e-4, 1, 3])

    def generator(t, x, y, z, gamma):
        earned = jnp.where(t < retired, wage, 0)
        return own.spending(z[0]) + own.investing(x, z, gamma) + earned * z[0] - own.discount * y

    def exact(x, tau):
        return own.value(x[0] + wage * annuity(own.r, max(retired - horizon + tau, 0)), tau, bequest)

    start = wage * rng.choice([-1, 0, 2], 1)
    return Case(generator, lambda x: bequest**own.R * own.utility(x[0]), start, horizon, exact)


@family(earning=(1,))
def saver(rng, d):
    """No risk at all, logarithmic utility, and a wage that grows."""
    r, discount, growth = rng.uniform(0.01, 0.04), rng.uniform(0.02, 0.08), rng.uniform(0.045, 0.06)
    horizon = rng.uniform(10, 40)

    def generator(t, x, y, z, gamma):
        return -jnp.log(z[0]) - 1 + (r * x[0] + jnp.exp(growth * t)) * z[0] - discount * y

    def exact(x, tau):
        total, left = x[0] + np.exp(growth * (horizon - tau)) * annuity(r - growth, tau), np.exp(-discount * tau)
        level = np.log(total / (annuity(discount, tau) + left))
        spent = quad(lambda s: np.exp(-discount * s) * (level + (r - discount) * s), 0, tau)[0]
        return spent + left * (level + (r - discount) * tau)

    return Case(generator, lambda x: jnp.log(x[0]), rng.uniform(0.5, 3, 1), horizon, exact)


@family(earning=(1,))
def subsistence(rng, d):
    """Stone and Geary's utility, of what is consumed beyond one unit a year."""
    own, horizon = Investor(rng), rng.uniform(10, 40)

    def generator(t, x, y, z, gamma):
        return own.spending(z[0]) + own.investing(x, z, gamma) - z[0] - own.discount * y

    def exact(x, tau):
        return own.value(x[0] - annuity(own.r, tau), tau)

    start = annuity(own.r, horizon) * rng.uniform(1.1, 2, 1)
    return Case(generator, lambda x: own.utility(x[0]), start, horizon, exact)


def _habit(rng, d, horizon):
    own, fading = Investor(rng), rng.uniform(0.2, 0.6, d - 1)
    forming = fading * rng.uniform(0.5, 0.8, d - 1) / (d - 1)
    matrix = np.diag(fading + own.r) - forming

    def generator(t, x, y, z, gamma):
        price = z[0] - forming @ z[1:]
        habits = -x[1:].sum() * price - (fading * x[1:]) @ z[1:]
        return own.spending(price) + habits + own.investing(x, z, gamma) - own.discount * y

    def rate(y):
        return np.append((1 + forming @ y[1:]) ** (1 - 1 / own.R) - own.nu * y[0], 1 - matrix @ y[1:])

    def exact(x, tau):
        if tau is None:
            costs = np.linalg.solve(matrix, np.ones(d - 1))
            years = (1 + forming @ costs) ** (1 - 1 / own.R) / own.nu
        else:
            years, *costs = integrate(rate, np.append(1, np.zeros(d - 1)), tau)
        return years**own.R * own.utility(x[0] - costs @ x[1:])

    start = np.append(rng.uniform(20, 40), rng.uniform(0.5, 1, d - 1) / (d - 1))
    return Case(generator, lambda x: own.utility(x[0]), start, horizon, exact)


@family(earning=(2,), earning_high=(4, 8))
def habit(rng, d):
    """Constantinides (1990): consumption must exceed the sum of some fading averages of its past."""
    return _habit(rng, d, rng.uniform(5, 30))


@family(earning=(2,), earning_high=(4,))
def lasting_habit(rng, d):
    """The same for ever."""
    return _habit(rng, d, None)


@family(earning=(1,))
def lasting_wage(rng, d):
    own = Investor(rng)

    def generator(t, x, y, z, gamma):
        return own.spending(z[0]) + own.investing(x, z, gamma) + z[0] - own.discount * y

    def exact(x, tau):
        return own.nu**-own.R * own.utility(x[0] + 1 / own.r)

    return Case(generator, lambda x: own.utility(x[0]) / own.discount, rng.uniform(1, 10, 1), None, exact)


def _incomes(rng, d, own):
    """G's terms for incomes that each move with one asset; and their present value."""
    risk, growth = rng.uniform(0.05, 0.15, d - 1), rng.uniform(0, 0.03, d - 1)

    def terms(x, z, gamma):
        moves = (growth * x[1:]) @ z[1:] + (risk * x[1:]) ** 2 @ jnp.diag(gamma)[1:] / 2
        return moves + own.investing(x, z, gamma, risk * x[1:] * gamma[0, 1:])

    return terms, lambda x, tau: x[1:] @ annuity(own.r - growth + own.sharpe * risk, tau)


@family(earning=(2, 3), earning_high=(5, 10, 20))
def incomes(rng, d):
    """Bodie, Merton and Samuelson (1992)."""
    terms, worth = _incomes(rng, d, own := Investor(rng, d - 1))

    def generator(t, x, y, z, gamma):
        return own.spending(z[0]) + terms(x, z, gamma) + x[1:].sum() * z[0] - own.discount * y

    def exact(x, tau):
        return own.value(x[0] + worth(x, tau), tau)

    start = np.append(rng.uniform(0, 3), np.full(d - 1, 1 / (d - 1)))
    return Case(generator, lambda x: own.utility(x[0]), start, rng.uniform(10, 30), exact)


@family(earning=(2,), earning_high=(5, 10))
def pension(rng, d):
    """A share of those incomes is paid in, and only the final fund counts, beyond a guarantee."""
    terms, worth = _incomes(rng, d, own := Investor(rng, d - 1))
    share, guarantee = rng.uniform(0.1, 0.2), rng.choice([0, 0.5])

    def exact(x, tau):
        total = x[0] + share * worth(x, tau) - guarantee * np.exp(-own.r * tau)
        return np.exp(own.growth * tau) * own.utility(total)

    def generator(t, x, y, z, gamma):
        return terms(x, z, gamma) + share * x[1:].sum() * z[0]

    start = np.append(rng.choice([0, 1]), np.full(d - 1, 1 / (d - 1)))
    return Case(generator, lambda x: own.utility(x[0] - guarantee), start, rng.uniform(15, 40), exact)


@family(earning_high=(5, 10, 20))
def mean_variance(rng, d):
    """Zhou and Li's (2000) distance from a target, with Kim and Omberg's premia."""
    k = d - 1
    speed, rho = rng.uniform(0.2, 1, k), rng.uniform(-0.8, 0, k)
    mean, start, nu = rng.uniform(0.1, 0.3, (3, k)) / k**0.5
    r, target = rng.uniform(0.01, 0.04), rng.uniform(1.4, 2)
    generator = reverting_premia(speed, mean, nu, rho, r)

    def rate(w):
        _, B, C = w.reshape(3, k)
        hedge = 1 + rho * nu * C
        level = speed * mean * B + nu**2 * (C + B * B) / 2 - (rho * nu * B) ** 2
        slope = speed * (mean * C - B) + nu**2 * B * C - 2 * hedge * rho * nu * B
        return np.concatenate([level, slope, (nu * C) ** 2 - 2 * speed * C - 2 * hedge**2])

    def exact(x, tau):
        A, B, C = integrate(rate, np.zeros(3 * k), tau).reshape(3, k)
        return (x[0] * np.exp(r * tau) - target) ** 2 * np.exp(np.sum(A + B * x[1:] + C * x[1:] ** 2 / 2))

    return Case(generator, lambda x: (x[0] - target) ** 2, np.append(1.0, start), rng.uniform(1, 5), exact)


@family(earning=(2,), earning_high=(4, 6))
def rate_pension(rng, d):
    """Boulier, Huang and Taillard (2001): the short rate is a sum of Vasicek's. The payments' worth is not affine."""
    own, k = Investor(rng, d - 1), d - 1
    speed, risk, mean = rng.uniform(0.1, 0.5, k), rng.uniform(0.005, 0.02, k) / k**0.5, np.full(k, own.r / k)

    def generator(t, x, y, z, gamma):
        rates = (speed * (mean - x[1:])) @ z[1:] + risk**2 @ jnp.diag(gamma)[1:] / 2
        return rates + own.investing(x, z, gamma, -risk * gamma[0, 1:]) + ((x[1:].sum() - own.r) * x[0] + 0.1) * z[0]

    def moment(x, tau, power):
        """Of the state-price density."""

        def rate(s):
            B = annuity(speed, s)
            noise = power * (risk * B - own.sharpe)
            return noise @ noise / 2 - power * (own.sharpe @ own.sharpe / 2 + (speed * mean) @ B)

        return np.exp(quad(rate, 0, tau)[0] - power * annuity(speed, tau) @ x[1:])

    def exact(x, tau):
        total = x[0] + 0.1 * quad(lambda s: moment(x, s, 1), 0, tau)[0]
        return own.utility(total) * moment(x, tau, 1 - 1 / own.R) ** own.R

    return Case(generator, lambda x: own.utility(x[0]), np.append(rng.uniform(0, 1), mean), rng.uniform(10, 30), exact)


@family(earning=(2,), earning_high=(4, 6))
def log_incomes(rng, d):
    """The state holds the incomes' logarithms, which revert. So their worth is not affine."""
    own, k = Investor(rng, d - 1), d - 1
    speed, risk = rng.uniform(0.05, 0.3, k), rng.uniform(0.05, 0.15, k)

    def generator(t, x, y, z, gamma):
        moves = risk**2 @ jnp.diag(gamma)[1:] / 2 - (speed * x[1:]) @ z[1:] + jnp.exp(x[1:]).mean() * z[0]
        return own.spending(z[0]) + moves + own.investing(x, z, gamma, risk * gamma[0, 1:]) - own.discount * y

    def exact(x, tau):
        def paid(s):
            mean = x[1:] * np.exp(-speed * s) - own.sharpe * risk * annuity(speed, s)
            return np.exp(mean + risk**2 * annuity(2 * speed, s) / 2 - own.r * s).mean()

        return own.value(x[0] + quad(paid, 0, tau)[0], tau)

    start = np.append(rng.uniform(0, 3), np.zeros(k))
    return Case(generator, lambda x: own.utility(x[0]), start, rng.uniform(10, 30), exact)
