"""Times the paper's own runs. Give one case to each process, so that the peak memory is that case's own."""

import argparse

import jax

import jaxpde as jp
from scripts.paper import baselines
from scripts.timing import configure, peak_gigabytes, timed


def twice(run):
    _, first = timed(run)
    solution, again = timed(run)
    print(f"first call {first:.1f} s, second call {again:.2f} s")
    return solution, again


def tree(_):
    entry = jp.gallery.load("example-6.1")
    solution, seconds = twice(lambda: jp.solve(entry.problem, steps=160, scheme=jp.Scheme(1 / 4, 1)))
    print(f"scheme value {solution.scheme_value:.7f}, value off by {solution.value - entry.reference:.1e}")
    value, baseline = timed(lambda: baselines.full_lattice(160))
    print(f"NumPy on the whole lattice: {value:.7f} in {baseline:.1f} s, {baseline / seconds:.0f} times as long")


def regression(_):
    entry = jp.gallery.load("example-6.3")
    method = jp.Regression(entry.basis)
    solution, _ = twice(lambda: jp.solve(entry.problem, method, steps=40, scheme=entry.scheme, key=jax.random.key(0)))
    print(f"scheme value {solution.scheme_value:.6f}, off the exact 0.518809 by {solution.scheme_value - 0.518809:.1e}")


def largest(options):
    entry = jp.gallery.load("example-6.3")
    method = jp.Regression(entry.basis, options.paths, variance_reduction=False)
    solution, seconds = timed(
        lambda: jp.solve(entry.problem, method, steps=options.steps, scheme=entry.scheme, key=jax.random.key(0))
    )
    rate = options.paths * options.steps / seconds / 1e6
    print(f"scheme value {solution.scheme_value:.6f} in {seconds:.0f} s: {rate:.2f} million path-steps a second")


def main():
    cases = {"tree": tree, "regression": regression, "largest": largest}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--paths", type=int, default=13_333_333, help="for the largest run")
    parser.add_argument("--steps", type=int, default=160, help="for the largest run")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    configure(options.float32)
    cases[options.case](options)
    print(f"peak memory {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
