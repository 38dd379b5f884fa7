"""Grid beside QuantLib's finite-difference barrier and dividend engines, once compiled under `jax.jit`."""

import time

import jax
import QuantLib as ql

import jaxpde as jp
from scripts.benchmarks.peer_quantlib import DAYS, TODAY
from scripts.timing import compiled_seconds, configure, header, row

# QuantLib's steps and nodes; and Grid's nodes and steps, with None for the default.
SIZE, SETTINGS = 1600, [(64, 32), (96, 80), None]
# The gallery's entries, with their volatility and rate.
CONTRACTS = {"barrier-call-1": (0.15, 0.03), "dividend-call": (0.25, 0.04)}


def quantlib(name):
    ql.Settings.instance().evaluationDate, (volatility, rate) = TODAY, CONTRACTS[name]
    nothing, rate = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (0.0, rate))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100.0)), nothing, rate, surface)
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(TODAY + 360)
    if name == "dividend-call":
        option, paid = ql.VanillaOption(*terms), ql.DividendVector([TODAY + 144], [3.0])
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, SIZE, SIZE))
    else:
        option = ql.BarrierOption(ql.Barrier.UpOut, 125.0, 0.0, *terms)
        option.setPricingEngine(ql.FdBlackScholesBarrierEngine(process, SIZE, SIZE))
    started = time.perf_counter()
    return option.NPV(), time.perf_counter() - started


def main():
    configure()
    header("problem", "solver", "relative miss", "seconds", "times sooner")
    for name in CONTRACTS:
        entry = jp.gallery.load(name)
        value, rival = min((quantlib(name) for _ in range(5)), key=lambda run: run[1])
        target = abs(value / entry.reference - 1)
        row(name, "QuantLib", f"{target:.1e}", f"{rival:.3g}", "")
        for setting in SETTINGS:
            method, steps = (None, None) if setting is None else (jp.Grid(setting[0]), setting[1])
            price = jax.jit(lambda problem, method=method, steps=steps: jp.solve(problem, method, steps=steps).value)
            value, seconds = compiled_seconds(price, entry.problem, repeats=20)
            miss = abs(value / entry.reference - 1)
            ratio = f"{rival / seconds:.1f}" if miss <= target else "less accurate"
            row(name, f"Grid, {setting or 'default'}", f"{miss:.1e}", f"{seconds:.3g}", ratio)


if __name__ == "__main__":
    main()
