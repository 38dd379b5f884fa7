"""Solves problems with the defaults under several keys, and prints in Markdown how far `error` can be trusted.

Each problem runs in a fresh process, so that its first time includes compiling and its peak memory is its own.
Single runs go to standard error.
"""

import argparse
import sys
import time

import jax
import numpy as np

import jaxpde as jp
from scripts.accuracy import unseen
from scripts.timing import configure, header, in_fresh_process, peak_gigabytes, row

HEADER = "problem|d|target|worst miss|median `error`|within `error`|within 3×|first call, s|later calls, s|GB"


def measure(name, keys, float32):
    configure(float32)
    entry = unseen.PROBLEMS[name]() if name in unseen.PROBLEMS else jp.gallery.load(name)
    runs = []
    for seed in range(keys):
        started = time.perf_counter()
        solution = jp.solve(entry.problem, key=jax.random.key(seed), throw=False)
        miss, error, own = (float(a) for a in (solution.value - entry.reference, solution.error, solution.scheme_value))
        runs.append((abs(miss), error, time.perf_counter() - started))
        print(f"{name}, key {seed}: miss {miss:+.1e}, error {error:.1e}, scheme value {own:.6g}", file=sys.stderr)
        if solution.method == "Grid":  # It ignores the key.
            break
    misses, errors, seconds = np.array(runs).T
    counts = np.array([*(np.sum(misses <= k * errors + entry.uncertainty) for k in (1, 3)), len(runs)])
    target = max(entry.target, 2e-4 * abs(entry.reference)) if float32 else entry.target
    cells = [
        name,
        entry.problem.dimension,
        *(f"{figure:.1e}" for figure in (target, misses.max(), np.median(errors))),
    ]
    cells += [f"{count}/{len(runs)}" for count in counts[:2]]
    cells += [f"{seconds[0]:.0f}", f"{np.median(seconds[1:]):.0f}" if len(runs) > 1 else ""]
    return [*cells, f"{peak_gigabytes():.1f}"], counts


def main():
    known = [*jp.gallery.names(), *unseen.PROBLEMS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="name", help="default: the gallery, then scripts/accuracy/unseen.py"
    )
    parser.add_argument("--keys", type=int, default=10)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown problems {sorted(unknown)}; choose from {known}")
    header(*HEADER.split("|"))
    totals = 0
    for name in options.names or known:
        cells, counts = in_fresh_process(measure, name, options.keys, options.float32)
        totals += counts
        row(*cells)
    print("\nWithin `error` in {} runs, and within three times `error` in {}, out of {}.".format(*totals))


if __name__ == "__main__":
    main()
