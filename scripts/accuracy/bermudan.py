"""The Bermudan max-call with the defaults: its value and bounds, beside the published intervals."""

import argparse

import jax

import jaxpde as jp
from jaxpde.gallery._contracts import MAX_CALL_INTERVALS
from scripts.timing import configure, header, in_fresh_process, peak_gigabytes, row, timed


def measure(d):
    configure()
    problem = jp.gallery.load(f"bermudan-max-call-{d}").problem
    solution, solving = timed(lambda: jp.solve(problem, key=jax.random.key(0)))
    found, bounding = timed(lambda: solution.bounds)
    pairs = (found.lower, found.lower_standard_error), (found.upper, found.upper_standard_error)
    cells = [f"{value:.4f} ± {error:.4f}" for value, error in [(solution.value, solution.error), *pairs]]
    published, gap = "{:.3f} to {:.3f}".format(*MAX_CALL_INTERVALS[d]), f"{found.upper / found.lower - 1:.3%}"
    return d, published, *cells, gap, f"{solving:.0f} + {bounding:.0f}", f"{peak_gigabytes():.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dimensions", nargs="*", type=int, help=f"any of {list(MAX_CALL_INTERVALS)}; by default all")
    dimensions = parser.parse_args().dimensions or MAX_CALL_INTERVALS
    header("d", "published", "`value` ± `error`", "lower", "upper", "gap", "seconds, with bounds", "GB")
    for d in dimensions:
        row(*in_fresh_process(measure, d))


if __name__ == "__main__":
    main()
