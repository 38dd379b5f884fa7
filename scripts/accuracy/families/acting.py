"""Variational inequalities, typed as printed: G is the best of going on and of acts that take no time."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve, minimize_scalar
from scipy.special import hyp0f1, hyp1f1

from scripts.accuracy.families.case import Case, family, log_uniform


def roots(a, b, c):
    return np.sort(np.roots([a, b, c]))


def powers(vol, drift, rate):
    """Those of a price whose discounted values are martingales."""
    return roots(vol**2 / 2, drift - vol**2 / 2, -rate)


def ruin(jp):
    return {"boundary": jp.Dirichlet(jp.Between(0, low=0.0), 0.0)}


def paid_above(barrier, scale, slope):
    """The value of paying out all above a barrier, given the rising solution below it and that one's slope."""
    return lambda x, tau: scale(min(x[0], barrier)) / slope(barrier) + max(x[0] - barrier, 0)


@family(acting=(1,))
def payouts(rng, d):
    """De Finetti's dividends, in any units (Jeanblanc and Shiryaev, 1995)."""
    unit, rate = log_uniform(rng, 0.1, 1e4), rng.uniform(0.02, 0.15)
    drift, vol = unit * rng.uniform(0.2, 1.5), unit * rng.uniform(0.5, 2)
    k, signs = roots(vol**2 / 2, drift, -rate), np.array([-1, 1])
    barrier = 2 * np.log(-k[0] / k[1]) / (k[1] - k[0])

    def generator(t, x, y, z, gamma):
        return jnp.maximum(vol**2 / 2 * gamma[0, 0] + drift * z[0] - rate * y, 1 - z[0])

    exact = paid_above(barrier, lambda x: signs @ np.exp(k * x), lambda x: signs * k @ np.exp(k * x))
    return Case(generator, None, barrier * rng.uniform(0.1, 1.5, 1), None, exact, extra=ruin)


@family(acting=(1,))
def insurer(rng, d):
    """The same for Cramér and Lundberg's reserve, with exponential claims (Gerber, 1969). Nothing diffuses."""
    claims, mean, rate = rng.uniform(1, 4), log_uniform(rng, 0.3, 3), rng.uniform(0.03, 0.08)
    premium = claims * mean * rng.uniform(1.3, 1.8)
    k = roots(premium, premium / mean - claims - rate, -rate / mean)
    weights = (1 / mean + k) * [-1, 1]
    barrier = np.log(-weights[0] * k[0] ** 2 / (weights[1] * k[1] ** 2)) / (k[1] - k[0])

    def extra(jp):
        return ruin(jp) | {"jumps": jp.Jumps(claims, lambda t, x, e: mean * log_ndtr(e))}

    def generator(t, x, y, z, gamma):
        return jnp.maximum(premium * z[0] - rate * y, 1 - z[0])

    exact = paid_above(barrier, lambda x: weights @ np.exp(k * x), lambda x: weights * k @ np.exp(k * x))
    return Case(generator, None, barrier * rng.uniform(0.3, 1.3, 1), None, exact, extra=extra)


@family(acting=(1,))
def harvest(rng, d):
    """A logistic stock (Alvarez and Shepp, 1998)."""
    growth, room, vol, rate = (
        rng.uniform(0.3, 1),
        log_uniform(rng, 1, 1e3),
        rng.uniform(0.15, 0.4),
        rng.uniform(0.03, 0.1),
    )
    power = powers(vol, growth, rate)[1]
    shape, pull = 2 * power + 2 * growth / vol**2, 2 * growth / (vol**2 * room)

    def scale(x):
        return x**power * hyp1f1(power, shape, pull * x)

    def slope(x):
        return power * x ** (power - 1) * hyp1f1(power + 1, shape, pull * x)

    def generator(t, x, y, z, gamma):
        grown = growth * x[0] * (1 - x[0] / room) * z[0] + (vol * x[0]) ** 2 / 2 * gamma[0, 0]
        return -jnp.minimum(rate * y - grown, z[0] - 1)

    barrier = minimize_scalar(slope, bounds=(room / 100, room), options={"xatol": 1e-10}).x
    return Case(generator, None, barrier * rng.uniform(0.2, 1.5, 1), None, paid_above(barrier, scale, slope))


def followed(d, vol, rate, cost):
    """The radius in which a Brownian motion is held at a quadratic running cost, and the value at a radius."""
    k = rate / (2 * vol**2)

    def rising(r):
        return hyp0f1(d / 2, k * r**2)

    def slope(r):
        return 4 * k * r / d * hyp0f1(d / 2 + 1, k * r**2)

    def weight(r):
        return -2 / rate / (4 * k * rising(r) - (d - 1) / r * slope(r))

    edge = brentq(lambda r: 2 * r / rate + weight(r) * slope(r) - cost, 1e-6, 100, xtol=1e-13)

    def value(r):
        held = min(r, edge)
        return held**2 / rate + d * vol**2 / rate**2 + weight(edge) * rising(held) + cost * (r - held)

    return edge, value


@family(acting=(1, 2, 3))
def follower(rng, d):
    """Beneš, Shepp and Witsenhausen (1980), for each of some correlated coordinates."""
    vols, costs, rate, rho = rng.uniform(0.5, 2, d), rng.uniform(0.3, 3, d), rng.uniform(0.05, 1), rng.uniform(0, 0.5)
    covariance = np.outer(vols, vols) * (rho + (1 - rho) * np.eye(d))
    edges, values = zip(*(followed(1, vol, rate, cost) for vol, cost in zip(vols, costs, strict=True)), strict=True)

    def generator(t, x, y, z, gamma):
        waiting = x @ x + jnp.sum(covariance * gamma) / 2 - rate * y
        return jnp.min(jnp.concatenate([waiting[None], costs - z, costs + z]))

    def exact(x, tau):
        return sum(value(abs(own)) for value, own in zip(values, x, strict=True))

    return Case(generator, None, edges * rng.uniform(-1.3, 1.3, d), None, exact)


@family(acting=(2, 2, 3))
def round_follower(rng, d):
    """It may be pushed in any direction (Soner and Shreve, 1989)."""
    vol, rate, cost = rng.uniform(0.5, 2), rng.uniform(0.1, 1), rng.uniform(0.5, 3)
    edge, value = followed(d, vol, rate, cost)

    def generator(t, x, y, z, gamma):
        return jnp.minimum(x @ x + vol**2 / 2 * jnp.trace(gamma) - rate * y, cost**2 - z @ z)

    return Case(generator, None, edge * rng.uniform(-0.8, 0.8, d), None, lambda x, tau: value(np.linalg.norm(x)))


@family(acting=(1, 2))
def torsion(rng, d):
    """Of an elastic and plastic bar, whose section is a ball."""
    twist = d * rng.uniform(1.3, 3)
    elastic = d / twist

    def generator(t, x, y, z, gamma):
        return jnp.minimum(jnp.trace(gamma) + twist, 1 - jnp.linalg.norm(z))

    def exact(x, tau):
        r = np.linalg.norm(x)
        return 1 - max(r, elastic) + twist / (2 * d) * max(elastic**2 - r**2, 0)

    def extra(jp):
        return {"boundary": jp.Dirichlet(lambda x: 1 - x @ x, 0.0)}

    return Case(generator, None, rng.uniform(-0.5, 0.5, d), None, exact, extra=extra)


@family(acting=(1,))
def capital(rng, d):
    """It wears out at random, and can be bought but not sold (Kobila, 1993)."""
    vol, rate, wear, share, price = rng.uniform([0.1, 0.04, 0.02, 0.3, 0.5], [0.3, 0.1, 0.1, 0.7, 2])
    k, worth = powers(vol, -wear, rate)[0], 1 / (rate + wear * share + vol**2 / 2 * share * (1 - share))
    least = (price * (1 - k) / (worth * share * (share - k))) ** (1 / (share - 1))

    def generator(t, x, y, z, gamma):
        kept = x[0] ** share - wear * x[0] * z[0] + (vol * x[0]) ** 2 / 2 * gamma[0, 0]
        return jnp.maximum(kept - rate * y, z[0] - price)

    def exact(x, tau):
        held = max(x[0], least)
        option = worth * share * (1 - share) / (k * (k - 1)) * least**share * (held / least) ** k
        return worth * held**share + option - price * (held - x[0])

    return Case(generator, None, least * rng.uniform(0.6, 2, 1), None, exact)


@family(acting=(2,))
def capacity(rng, d):
    """It is added as demand grows (Pindyck, 1988). Nothing else moves it."""
    vol, rate, drift, share, price = rng.uniform([0.1, 0.08, -0.01, 0.3, 0.5], [0.2, 0.15, 0.01, 0.5, 2])
    k = powers(vol, drift, rate)[1]
    trigger = k / (k - 1) * (rate - drift) * price / share

    def generator(t, x, y, z, gamma):
        kept = x[1] * x[0] ** share + drift * x[1] * z[1] + (vol * x[1]) ** 2 / 2 * gamma[1, 1]
        return jnp.maximum(kept - rate * y, z[0] - price)

    def exact(x, tau):
        held = max(x[0], (x[1] / trigger) ** (1 / (1 - share)))
        options = price / (k - 1) * (x[1] / trigger) ** k * held ** (1 - k * (1 - share)) / (k * (1 - share) - 1)
        return x[1] * held**share / (rate - drift) + options - price * (held - x[0])

    return Case(generator, None, np.array([1, trigger * rng.uniform(0.5, 1.1)]), None, exact)


@family(acting=(1, 2))
def tolls(rng, d):
    """Davis and Norman (1990): in the stock's share of wealth, or in the money that is held in bonds and in stock."""
    R, toll, rate, vol = rng.choice([0.7, 2, 3]), log_uniform(rng, 0.003, 0.03), rng.uniform(0.02, 0.05), 0.3
    merton, discount, p = rng.uniform(0.3, 0.7), rng.uniform(0.06, 0.1), 1 - R
    drift = rate + merton * R * vol**2
    level = ((discount - p * (rate + R * (vol * merton) ** 2 / 2)) / R) ** -R / p

    def in_money(t, x, y, z, gamma):
        held = rate * x[0] * z[0] + drift * x[1] * z[1] + (vol * x[1]) ** 2 / 2 * gamma[1, 1]
        waiting = R / p * z[0] ** (1 - 1 / R) + held - discount * y
        return jnp.max(jnp.array([waiting, z[1] - (1 + toll) * z[0], (1 - toll) * z[0] - z[1]]))

    def in_shares(t, x, y, z, gamma):
        s, slopes = x[0], p * y + jnp.array([-x[0], 1 - x[0]]) * z[0]
        bend = -p * R * y - 2 * R * (1 - s) * z[0] + (1 - s) ** 2 * gamma[0, 0]
        held = rate * (1 - s) * slopes[0] + drift * s * slopes[1] + (vol * s) ** 2 / 2 * bend
        trading = jnp.maximum(slopes[1] - (1 + toll) * slopes[0], (1 - toll) * slopes[0] - slopes[1])
        return jnp.maximum(R / p * slopes[0] ** (1 - 1 / R) + held - discount * y, trading)

    def bent(s, y, z):
        """With one unit in bonds, and s in stock."""
        spent = R / p * (p * y - s * z) ** (1 - 1 / R) + rate * (p * y - s * z)
        return (discount * y - spent - drift * s * z) * 2 / (vol * s) ** 2

    def trading(s, price):
        """The value at an edge of the wedge, where it is a power of the wealth at that price."""
        share = price * s / (1 + price * s)
        earned = rate + (drift - rate) * share - R * (vol * share) ** 2 / 2
        return ((discount - p * earned) / R) ** -R / p * (1 + price * s) ** p

    def across(ends):
        y = trading(ends[0], 1 + toll)
        first = y, p * y * (1 + toll) / (1 + (1 + toll) * ends[0])
        return solve_ivp(lambda s, v: (v[1], bent(s, *v)), ends, first, rtol=1e-12, atol=1e-12, dense_output=True).sol

    def misses(ends):
        (y, z), last = across(ends)(ends[1]), trading(ends[1], 1 - toll)
        return y / last - 1, z * (1 + (1 - toll) * ends[1]) / (p * last * (1 - toll)) - 1

    shares = merton + np.array([-1, 1]) * (3 * toll / (2 * R) * (merton * (1 - merton)) ** 2) ** (1 / 3)
    ends = fsolve(misses, shares / (1 - shares), xtol=1e-12)
    assert np.abs(misses(ends)).max() < 1e-9 and ends[0] < ends[1]

    def exact(x, tau):
        bonds, stock = x if d == 2 else (1 - x[0], x[0])
        held = np.clip(stock / bonds, *ends)
        price = 1 + toll * np.sign(held - stock / bonds)
        return across(ends)(held)[0] * ((bonds + price * stock) / (1 + price * held)) ** p

    share = merton + rng.uniform(-0.2, 0.2)
    if d == 1:
        return Case(in_shares, lambda x: level, np.array([share]), None, exact)
    return Case(
        in_money,
        lambda x: level * (x[0] + x[1]) ** p,
        np.array([1 - share, share]),
        None,
        exact,
    )


@family(acting=(1,))
def entry_and_exit(rng, d):
    """A firm that is idle or active (Dixit, 1989)."""
    rate, drift, vol = rng.uniform([0.03, -0.01, 0.1], [0.08, 0.01, 0.3])
    fees = np.array([log_uniform(rng, 0.5, 6), rng.uniform(-0.2, 1)])
    k = powers(vol, drift, rate)

    def generator(t, x, y, z, gamma):
        waiting = (vol * x[0]) ** 2 / 2 * gamma[:, 0, 0] + drift * x[0] * z[:, 0] - rate * y
        return jnp.maximum(waiting + jnp.array([0, x[0] - 1]), y[::-1] - fees - y)

    def gains(edges):
        """The weights of the powers in what being active adds, if it starts and stops at these prices."""
        return np.linalg.solve(edges[:, None] ** k, fees * [1, -1] - edges / (rate - drift) + 1 / rate)

    edges = np.exp(
        fsolve(lambda w: np.exp(np.outer(w, k)) @ (k * gains(np.exp(w))) + np.exp(w) / (rate - drift), [0.4, -0.4])
    )
    x0 = rng.uniform(edges[1] / 2, edges[0], 1)
    return Case(
        generator, None, x0, None, lambda x, tau: -gains(edges)[1] * x[0] ** k[1], extra=lambda jp: {"components": 2}
    )


@family(acting=(1,))
def verdict(rng, d):
    """Wald's test of a drift, which stops when that is cheapest (Shiryaev, 1967)."""
    signal, cost = rng.uniform(0.5, 2), log_uniform(rng, 0.01, 0.1)
    weight = 2 * cost / signal**2

    def waited(p):
        return weight * (1 - 2 * p) * np.log(p / (1 - p))

    edge = brentq(lambda p: weight * (2 * np.log((1 - p) / p) + 1 / p - 1 / (1 - p)) - 1, 1e-9, 0.5, xtol=1e-14)

    def generator(t, x, y, z, gamma):
        return jnp.minimum((signal * x[0] * (1 - x[0])) ** 2 / 2 * gamma[0, 0] + cost, jnp.minimum(x[0], 1 - x[0]) - y)

    def exact(x, tau):
        p = min(x[0], 1 - x[0])
        return p if p < edge else edge + waited(p) - waited(edge)

    return Case(generator, None, rng.uniform(edge, 1 - edge, 1), None, exact)


@family(acting=(1,))
def callable_put(rng, d):
    """Its writer may cancel it for a penalty (Kyprianou, 2004). The start is above the strike."""
    rate, vol, strike = rng.uniform(0.03, 0.08), rng.uniform(0.2, 0.4), 100.0
    k = 2 * rate / vol**2
    penalty = rng.uniform(0.3, 0.8) * strike / (1 + k) * (k / (1 + k)) ** k

    def generator(t, x, y, z, gamma):
        waiting, payoff = (vol * x[0]) ** 2 / 2 * gamma[0, 0] + rate * (x[0] * z[0] - y), jnp.maximum(strike - x[0], 0)
        return jnp.clip(waiting, payoff - y, payoff + penalty - y)

    return Case(generator, None, rng.uniform(100, 130, 1), None, lambda x, tau: penalty * (x[0] / strike) ** -k)
