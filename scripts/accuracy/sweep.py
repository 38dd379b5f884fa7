"""Solves random problems with no settings, each in a fresh process, and prints in Markdown how many came out right.

A seed fixes a case's parameters and its dimension. Misses are relative, and less the reference's own uncertainty. A
case passes if it is within its target (1e-4 up to three dimensions; 1e-3 above, or in float32), its error is at most
five targets, and its miss is at most three times its error. The first entry of the gradient has ten times the target.
Single cases go to standard error.
"""

import argparse
import json
import math
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpde as jp
from scripts.accuracy.families import GROUPS, draw
from scripts.timing import configure, header, row

FLAGS = "jit", "float32", "gradient", "points"
POINTS = 40


def first(figure):
    """A system is judged by its first component."""
    return float(np.ravel(figure)[0])


def posed(case, x0):
    if case.horizon is None:
        return jp.Stationary(case.generator, x0=x0, guess=case.terminal, **case.extra(jp))
    return jp.Problem(case.generator, case.terminal, x0=x0, horizon=case.horizon, **case.extra(jp))


def of_gradient(case, solution, size):
    d, scale = len(case.x0), abs(case.x0[0])
    step = 1e-3 * max(scale, 0.1) * np.eye(d)[0]
    up, down = (first(case.exact(case.x0 + side * step, case.horizon)) for side in (1, -1))
    truth = (up - down) / (2 * step[0])
    size = 10 * max(abs(truth), size / (10 * d * max(scale, 1)))  # A slope may happen to be near zero.
    miss = abs(first(solution.gradient) - truth) / size
    return miss, first(solution.gradient_error) / size, 3 * case.uncertainty + 2e-6


def along_paths(case, solution, size):
    """The share of points at which `error_at` covers the truth, and its median over the median miss."""
    paths = jp.simulate(posed(case, case.x0), solution, key=jax.random.key(1), paths=POINTS)
    nodes = np.random.default_rng(0).integers(1, len(paths.times) - 1, POINTS)
    found = []
    for t, x in zip(np.asarray(paths.times)[nodes], np.asarray(paths.X)[np.arange(POINTS), nodes], strict=True):
        truth = first(case.exact(x, case.horizon and case.horizon - t))
        found.append((abs(first(solution.evaluate(t, x)) - truth), first(solution.error_at(t, x))))
    misses, errors = np.array(found).T
    return np.mean(misses <= errors + case.uncertainty * size), np.nanmedian(errors) / np.nanmedian(misses)


def measure(name, d, seed, options):
    configure(options.float32)
    warnings.simplefilter("ignore")
    case = draw(name, d, seed)
    truth = first(case.exact(case.x0, case.horizon))
    size = case.size or abs(truth)

    def solve(x0):
        return jp.solve(posed(case, x0), key=jax.random.key(seed), tol=options.tol and options.tol * size, throw=False)

    started = time.perf_counter()
    solution = jax.block_until_ready((jax.jit(solve) if options.jit else solve)(jnp.asarray(case.x0)))
    found = {"seconds": time.perf_counter() - started}
    if solution.result != jp.RESULTS.successful:
        return found | {"failure": jp.RESULTS[solution.result]}
    found["value"] = abs(first(solution.value) - truth) / size, first(solution.error) / size, case.uncertainty
    if options.gradient:
        found["gradient"] = of_gradient(case, solution, size)
    if options.points:
        found["points"] = along_paths(case, solution, size)
    return found


def in_a_process(name, d, seed, options):
    flags = [f"--{flag}" for flag in FLAGS if getattr(options, flag)]
    flags += [f"--tol={options.tol}"] if options.tol else []
    command = [sys.executable, "-m", __spec__.name, "--one", name, str(d), str(seed), *flags]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=options.limit)
    except subprocess.TimeoutExpired:
        return {"failure": "no answer in time", "seconds": options.limit}
    if done.returncode:
        lines = [line for line in done.stderr.splitlines() if "Error" in line] or [f"exit status {done.returncode}"]
        return {"failure": lines[-1], "seconds": math.nan}
    return json.loads(done.stdout.splitlines()[-1])


def verdicts(figure, target):
    """Whether it passes, is within its error, and is beyond three times that. A failed solve has no figure."""
    if figure is None:
        return False, False, False
    miss, error = max(figure[0] - figure[2], 0), figure[1]
    return miss <= min(target, 3 * error) and error <= 5 * target, miss <= error, not miss <= 3 * error


def run_group(wanted, figures, options):
    group, _, only = wanted.partition("/")
    for name in only.split(",") if only else GROUPS[group]:
        for seed in range(*map(int, options.seeds.split(":"))):
            d = GROUPS[group][name][seed % len(GROUPS[group][name])]
            found, target = in_a_process(name, d, seed, options), 1e-4 if d <= 3 and not options.float32 else 1e-3
            found["verdicts"] = {figure: verdicts(found.get(figure), target) for figure in figures}
            said = [found["failure"][:90]] if "failure" in found else []
            for figure in (figure for figure in figures if figure in found):
                mark = "" if found["verdicts"][figure][0] else " SHORT"
                said.append("{}{} off {:.1e}, claims {:.1e}".format(figure, mark, *found[figure]))
            if "points" in found:
                said.append("error_at covers {:.0%}, at {:.1f} times the miss".format(*found["points"]))
            print(f"{name} d={d} seed={seed}: {'; '.join(said)} ({found['seconds']:.0f} s)", file=sys.stderr)
            yield found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}, or GROUP/FAMILY,FAMILY")
    parser.add_argument("--seeds", default="0:3", help="a range")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one case")
    parser.add_argument("--jit", action="store_true", help="solve under jax.jit, with x0 traced")
    parser.add_argument("--tol", type=float, help="refine to this relative error; a case that cannot is unsolved")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--gradient", action="store_true", help="judge `gradient` and `gradient_error` too")
    parser.add_argument("--points", action="store_true", help=f"judge `error_at`, at {POINTS} points on paths")
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return print(json.dumps(measure(options.one[0], int(options.one[1]), int(options.one[2]), options)))
    for group, _, only in (wanted.partition("/") for wanted in options.groups):
        if group not in GROUPS or (only and not set(only.split(",")) <= set(GROUPS[group])):
            parser.error(f"choose from {', '.join(GROUPS.get(group, GROUPS))}")
    figures, points = ["value", *["gradient"] * options.gradient], []
    header("group", "figure", "cases", "unsolved", "pass", "within error", "beyond 3×", "median miss", "median seconds")
    for wanted in options.groups or [group for group in GROUPS if group != "huge"]:
        cases = list(run_group(wanted, figures, options))
        solved, seconds = [case for case in cases if "value" in case], np.nanmedian([c["seconds"] for c in cases])
        for figure in figures:
            counts = np.sum([case["verdicts"][figure] for case in cases], axis=0)
            miss = np.median([case[figure][0] for case in solved] or math.nan) * (10 if figure == "gradient" else 1)
            row(wanted, figure, len(cases), len(cases) - len(solved), *counts, f"{miss:.0e}", f"{seconds:.0f}")
        points += [case["points"] for case in solved if options.points]
    if points:
        covered, ratios = np.array(points).T
        print(f"\n`error_at` covers {covered.mean():.1%} of the points,", end=" ")
        print(f"and at least 90% in {(covered >= 0.9).sum()} of {len(points)} cases.", end=" ")
        print(f"Its median is {np.median(ratios):.1f} times the miss, and at most ten times in {(ratios <= 10).sum()}.")


if __name__ == "__main__":
    main()
