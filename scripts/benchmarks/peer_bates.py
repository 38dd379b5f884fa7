"""Grid beside QuantLib's finite-difference Bates engine, once compiled under `jax.jit`."""

import time

import jax
import jax.numpy as jnp
import QuantLib as ql

import jaxpde as jp
from scripts.benchmarks.peer_quantlib import DAYS, TODAY
from scripts.timing import compiled_seconds, configure, header, row

# The rate of interest; the variance's start, κ, θ, ξ and ρ; and the jumps' rate, mean and spread.
RATE, HESTON, JUMPS = 0.025, (0.04, 1.5, 0.04, 0.3, -0.9), (0.5, -0.15, 0.2)
# QuantLib's steps and nodes, of which the most accurate is the one to match; and Grid's nodes and steps.
GRIDS, SETTINGS = [(50, 100, 50), (100, 200, 100), (200, 400, 100)], [((40, 24), 16), ((64, 32), 32), None]


def quantlib(grid):
    """With no grid, by its Fourier integral."""
    ql.Settings.instance().evaluationDate = TODAY
    nothing, rate = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (0.0, RATE))
    model = ql.BatesModel(ql.BatesProcess(rate, nothing, ql.QuoteHandle(ql.SimpleQuote(100.0)), *HESTON, *JUMPS))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(TODAY + 360))
    option.setPricingEngine(ql.FdBatesVanillaEngine(model, *grid) if grid else ql.BatesEngine(model, 1e-10, 10**5))
    started = time.perf_counter()
    return option.NPV(), time.perf_counter() - started


def own(setting):
    method, steps = (None, None) if setting is None else (jp.Grid(setting[0]), setting[1])

    def price(heston, jumps):
        (variance, kappa, theta, xi, rho), (rate, mean, spread) = heston, jumps
        drift = RATE - rate * jnp.expm1(mean + spread**2 / 2)

        def generator(t, x, y, z, gamma):
            noise = x[0] ** 2 * gamma[0, 0] / 2 + rho * xi * x[0] * gamma[0, 1] + xi**2 * gamma[1, 1] / 2
            return x[1] * noise + drift * x[0] * z[0] + kappa * (theta - x[1]) * z[1] - RATE * y

        crash = jp.Jumps(rate, lambda t, x, e: jnp.array([x[0] * jnp.expm1(mean + spread * e[0]), 0]))
        stated = {"x0": jnp.array([100, variance]), "horizon": 1, "jumps": crash}
        return jp.solve(
            jp.Problem(generator, lambda x: jnp.maximum(x[0] - 100, 0), **stated), method, steps=steps
        ).value

    return compiled_seconds(jax.jit(price), HESTON, JUMPS, repeats=5)


def main():
    configure()
    header("solver", "relative miss", "seconds", "times sooner")
    reference, runs = quantlib(None)[0], []
    for grid in GRIDS:
        value, seconds = quantlib(grid)
        runs.append((abs(value / reference - 1), seconds))
        row(f"QuantLib, {grid}", f"{runs[-1][0]:.1e}", f"{seconds:.3g}", "")
    target, rival = min(runs)
    for setting in SETTINGS:
        value, seconds = own(setting)
        miss = abs(value / reference - 1)
        ratio = f"{rival / seconds:.1f}" if miss <= target else "less accurate"
        row(f"Grid, {setting or 'default'}", f"{miss:.1e}", f"{seconds:.3g}", ratio)


if __name__ == "__main__":
    main()
