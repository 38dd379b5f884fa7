"""Grid beside QuantLib's finite-difference engines: error against time, once compiled under `jax.jit`."""

import argparse
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import QuantLib as ql

import jaxpde as jp
from scripts.timing import compiled_seconds, configure, header, row

TODAY, DAYS = ql.Date(1, 1, 2024), ql.Actual360()
# QuantLib's steps and nodes. The last of each is the one to match.
HESTON_GRIDS, LINE_GRIDS = [(25, 50, 25), (50, 100, 50), (100, 200, 100), (200, 400, 200)], [400, 800, 1600, 3200]
# Grid's nodes and steps, the same for every problem of a dimension. None is the default.
SETTINGS = {1: [(96, 32), (160, 64), (160, 192), None], 2: [((40, 24), 16), ((64, 32), 32), ((96, 48), 48), None]}
# With no formula for an American price, a much finer grid gives the reference.
FINEST = {1: (4096, 16384), 2: ((320, 128), 1024)}


class Contract(NamedTuple):
    """`variance` is the start of Heston's, with `factor` its κ, θ, ξ and ρ; or else constant."""

    spot: float
    strike: float
    rate: float
    years: float
    american: bool
    variance: float
    factor: tuple | None = None


CONTRACTS = {
    "Heston call": Contract(100, 100, 0.025, 1, False, 0.04, (1.5, 0.04, 0.3, -0.9)),
    "Heston call, Feller violated": Contract(100, 100, 0.025, 1, False, 0.0175, (1.5768, 0.0398, 0.5751, -0.5711)),
    "American Heston put": Contract(10, 10, 0.1, 0.25, True, 0.0625, (5, 0.16, 0.9, 0.1)),
    "American put": Contract(36, 40, 0.06, 1, True, 0.04),
}


def own(contract, setting):
    """A compiled price, as a function of the numbers in the contract, and those numbers."""

    def price(spot, strike, rate, variance, factor):
        def generator(t, x, y, z, gamma):
            common = (variance if factor is None else x[1]) * x[0] ** 2 * gamma[0, 0] / 2 + rate * (x[0] * z[0] - y)
            if factor is None:
                return common
            kappa, theta, xi, rho = factor
            return (
                common + x[1] * xi * (rho * x[0] * gamma[0, 1] + xi * gamma[1, 1] / 2) + kappa * (theta - x[1]) * z[1]
            )

        def payoff(x):
            return jnp.maximum(strike - x[0] if contract.american else x[0] - strike, 0)

        x0 = spot if factor is None else jnp.array([spot, variance])
        obstacle = (lambda t, x: payoff(x)) if contract.american else None
        problem = jp.Problem(generator, payoff, x0=x0, horizon=contract.years, obstacle=obstacle)
        solution = jp.solve(problem) if setting is None else jp.solve(problem, jp.Grid(setting[0]), steps=setting[1])
        return solution.value, solution.error

    return jax.jit(price), *jax.tree.map(float, (*contract[:3], *contract[5:]))


def quantlib(contract, grid):
    """The price and its time. With no grid, the Fourier price."""
    ql.Settings.instance().evaluationDate = TODAY
    rate, nothing = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (contract.rate, 0.0))
    spot, end = ql.QuoteHandle(ql.SimpleQuote(contract.spot)), TODAY + round(360 * contract.years)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put if contract.american else ql.Option.Call, contract.strike)
    option = ql.VanillaOption(
        payoff, ql.AmericanExercise(TODAY, end) if contract.american else ql.EuropeanExercise(end)
    )
    if contract.factor is None:
        volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), contract.variance**0.5, DAYS)
        process = ql.BlackScholesMertonProcess(spot, nothing, rate, ql.BlackVolTermStructureHandle(volatility))
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, grid, grid))
    else:
        model = ql.HestonModel(ql.HestonProcess(rate, nothing, spot, contract.variance, *contract.factor))
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, *grid) if grid else ql.AnalyticHestonEngine(model))
    started = time.perf_counter()
    return option.NPV(), time.perf_counter() - started


def measure(contract):
    """For each solver, rows of the setting, the relative miss and the seconds."""
    d = 1 if contract.factor is None else 2
    if contract.american:
        price, *numbers = own(contract, FINEST[d])
        reference, doubt = map(float, price(*numbers))
        row("", "reference", FINEST[d], f"{reference:.8g} ± {doubt:.1e}", "")
    else:
        reference = quantlib(contract, None)[0]
    runs = {"QuantLib": [(grid, *quantlib(contract, grid)) for grid in (LINE_GRIDS, HESTON_GRIDS)[d - 1]], "Grid": []}
    for setting in SETTINGS[d]:
        (value, _), seconds = compiled_seconds(*own(contract, setting), repeats=3)
        runs["Grid"].append((setting or "default", float(value), seconds))
    return {name: [(s, abs(value / reference - 1), t) for s, value, t in rows] for name, rows in runs.items()}


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3 * len(results), 3.2), layout="constrained")
    axes = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for ax, (title, runs) in zip(axes, results.items(), strict=True):
        for name, rows in runs.items():
            ax.loglog([seconds for *_, seconds in rows], [miss for _, miss, _ in rows], "o-", label=name)
        ax.plot(*runs["Grid"][-1][:0:-1], "k*", markersize=12, label="Grid's defaults")
        ax.set(title=title, xlabel="seconds")
    axes[0].set_ylabel("relative error")
    axes[0].legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("titles", nargs="*", metavar="problem", help=f"any of {list(CONTRACTS)}; by default all")
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()
    if unknown := set(options.titles) - set(CONTRACTS):
        parser.error(f"unknown problems {sorted(unknown)}")
    configure()
    header("problem", "solver", "setting", "relative miss", "seconds")
    results = {}
    for title in options.titles or CONTRACTS:
        results[title] = measure(CONTRACTS[title])
        for name, rows in results[title].items():
            for setting, miss, seconds in rows:
                row(title, name, setting, f"{miss:.1e}", f"{seconds:.3g}")
    print()
    header("problem", "times sooner, best setting", "with the defaults")
    for title, runs in results.items():
        _, target, rival = runs["QuantLib"][-1]
        ratios = [rival / seconds if miss <= target else 0 for _, miss, seconds in runs["Grid"]]
        row(title, *(f"{ratio:.1f}" if ratio else "less accurate" for ratio in (max(ratios), ratios[-1])))
    if options.plot:
        draw(results, options.plot)


if __name__ == "__main__":
    main()
