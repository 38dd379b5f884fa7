"""Classical one-dimensional methods, Fourier integrals and ODEs. None of them uses jaxpde or JAX."""

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.signal import fftconvolve
from scipy.special import logsumexp, ndtr


def integrate(slope, start, tau):
    return solve_ivp(lambda _, w: slope(w), (0, tau), start, method="DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def riccati(A, B, Q, F, noise, tau):
    """P and c in the least cost `x·Px + c`, for `dX = (AX + Ba) dt + noise dW` at the rate `x·Qx + a·a`."""
    d = len(A)

    def slope(w):
        P = w[:-1].reshape(d, d)
        return np.append(A.T @ P + P @ A + Q - P @ B @ B.T @ P, noise**2 @ np.diag(P))

    w = integrate(slope, np.append(F, 0), tau)
    return w[:-1].reshape(d, d), w[-1]


def black_scholes(spot, strike, rate, variance, tau):
    """A call, given the total variance of the log price."""
    d1 = (np.log(spot / strike) + rate * tau + variance / 2) / np.sqrt(variance)
    return spot * ndtr(d1) - strike * np.exp(-rate * tau) * ndtr(d1 - np.sqrt(variance))


def fourier_call(transform, forward, strike):
    """Lewis's undiscounted call, given `transform(w) = E exp(i w log(S_T / forward))`."""
    k = np.log(forward / strike)
    edges = [0, 1, 3, 10, 30, 100, 300, 1000, 3000, 10000]
    total = sum(
        quad(lambda u: (np.exp(1j * u * k) * transform(u - 0.5j)).real / (u * u + 0.25), a, b, epsabs=1e-13, limit=400)[
            0
        ]
        for a, b in zip(edges, edges[1:], strict=False)
    )
    return forward - np.sqrt(forward * strike) * total / np.pi


def cole_hopf(cost, x, variance):
    """`-log E exp(-cost(x + √variance N))` in one dimension."""
    n = np.linspace(-30, 30, 24001)
    return logsumexp(-n * n / 2) - logsumexp(-n * n / 2 - cost(x + np.sqrt(variance) * n))


def linear_line(coefficients, terminal, low, high, tau, nodes=2000, steps=400):
    """Crank-Nicolson for `u_s = a u'' + b u' + c u`, with `(a, b, c) = coefficients(s, x)` and the ends held."""

    def run(nodes, steps):
        x = np.linspace(low, high, nodes + 1)
        dx, u = x[1] - x[0], terminal(x)
        times = tau * np.linspace(0, 1, steps + 1) ** 2
        for s, h in zip(times, np.diff(times), strict=False):
            a, b, c = (np.broadcast_to(k, x.shape) * h / 2 for k in coefficients(s + h / 2, x))
            down, here, up = a / dx**2 - b / (2 * dx), c - 2 * a / dx**2, a / dx**2 + b / (2 * dx)
            down[[0, -1]] = here[[0, -1]] = up[[0, -1]] = 0
            right = u + down * np.roll(u, 1) + here * u + up * np.roll(u, -1)
            u = solve_banded((1, 1), [-np.roll(up, 1), 1 - here, -np.roll(down, -1)], right)
        return x, u

    (x, coarse), (_, fine) = run(nodes, steps), run(2 * nodes, 2 * steps)
    return CubicSpline(x, (4 * fine[::2] - coarse) / 3)


def uncertain_line(payoff, low, high, rate, tau, bottom, top, knock_out=False, nodes=1000):
    """The upper price as a function of the spot, for a volatility in [low, high], by explicit monotone differences."""

    def run(nodes):
        x = np.linspace(np.log(bottom), np.log(top), nodes + 1)
        dx = x[1] - x[0]
        u = np.mean([payoff(np.exp(x + dx * offset)) for offset in (np.arange(64) + 0.5) / 64 - 0.5], 0)
        if knock_out:
            u[-1] = 0
        steps = int(1.2 * tau * high**2 / dx**2) + 1
        for _ in range(steps):
            z = (u[2:] - u[:-2]) / (2 * dx)
            q = (u[2:] + u[:-2] - 2 * u[1:-1]) / dx**2 - z
            u[1:-1] += tau / steps * (np.maximum(low**2 * q, high**2 * q) / 2 + rate * (z - u[1:-1]))
        return x, u

    (x, coarse), (_, fine) = run(nodes), run(2 * nodes)
    spline = CubicSpline(x, (4 * fine[::2] - coarse) / 3)
    return lambda spot: float(spline(np.log(spot)))


def american_put(spot, strike, rate, dividend, vol, tau):
    """A binomial tree whose last step is Black and Scholes's, extrapolated from two sizes."""

    def run(steps):
        h = tau / steps
        up = np.exp(vol * h**0.5)
        chance = (np.exp((rate - dividend) * h) - 1 / up) / (up - 1 / up)
        prices = spot * up ** np.arange(1 - steps, steps, 2.0)
        carried = prices * np.exp(-dividend * h)
        u = black_scholes(carried, strike, rate, vol**2 * h, h) - carried + strike * np.exp(-rate * h)
        for _ in range(steps - 1):
            u = np.maximum(u, strike - prices)
            prices, u = prices[:-1] * up, np.exp(-rate * h) * (chance * u[1:] + (1 - chance) * u[:-1])
        return max(u[0], strike - spot)

    return 2 * run(16000) - run(8000)


def between_dates(payoff, update, dates, rate, drift, vol, horizon, tau, centre=100.0):
    """Gaussian convolutions in the log price, with `u = update(prices, u)` at each date. A cell ends at `centre`."""
    dx = 1e-4
    x = np.log(centre) + dx * (np.arange(-40000, 40000) + 0.5)
    u, now = payoff(np.exp(x)), horizon
    for date in [*sorted((t for t in dates if t > horizon - tau), reverse=True), None]:
        h = now - (horizon - tau if date is None else date)
        if h > 0:
            reach = int((8 * vol * h**0.5 + abs(drift) * h) / dx)
            kernel = np.exp(-((dx * np.arange(-reach, reach + 1) + drift * h) ** 2) / (2 * vol**2 * h))
            u = np.exp(-rate * h) * fftconvolve(np.pad(u, reach, "edge"), kernel / kernel.sum(), "valid")
        if date is not None:
            u, now = update(np.exp(x), u), date
    return lambda spot: float(np.interp(np.log(spot), x, u))


def by_images(terminal, x, low, high, variance, sign, tilt=0.0):
    """E terminal at the end of a Brownian path that is killed (sign -1), reflected (1) or wrapped (0) at the ends.

    `tilt` is the drift over the variance rate, for a killed path.
    """
    width = high - low
    y = low + width * (np.arange(40000) + 0.5) / 40000
    shifts = np.arange(-12, 13)[:, None] * (2 * width if sign else width)
    density = sum(
        s * np.exp(-((y - at - shifts) ** 2) / (2 * variance)).sum(0) for s, at in [(1, x), (sign, 2 * low - x)]
    )
    weight = np.exp(tilt * (y - x) - tilt**2 * variance / 2) / np.sqrt(2 * np.pi * variance)
    return width * np.mean(terminal(y) * density * weight)
