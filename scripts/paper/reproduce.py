"""Prints every table of the paper's section 6 in Markdown, with jaxpde's figures beside the printed ones.

Both modes use the paper's plain estimator and its numbers of paths. The quick mode runs the first rows of each table,
with at most four repeats. The full mode runs every row with the paper's repeats, which takes hours.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxpde as jp
from scripts.paper import baselines
from scripts.paper import tables as paper

QUICK_REPEATS = 4


def show(title, header, rows):
    def cell(value):
        return "" if value is None else f"{value:.6f}" if isinstance(value, float) else f"{value:,}"

    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)


def example_1(count):
    def tree(name, scheme=None):
        entry = jp.gallery.load(name)
        for steps in paper.TREE_STEPS[:count]:
            yield float(jp.solve(entry.problem, steps=steps, scheme=scheme or entry.scheme).scheme_value)

    steps, nothing = paper.TREE_STEPS[:count], [None] * count
    header = ["n", "printed", "exact", "jaxpde"]
    for title, printed, exact, found in [
        (
            "Example 6.1, Figure 1",
            paper.FIGURE_1,
            paper.EXACT_FIGURE_1,
            tree("example-6.1", jp.Scheme(1 / 4, 1)),
        ),
        ("Example 6.1, the text's p and σ0", nothing, paper.EXACT_FORMULA, tree("example-6.1")),
        (
            "Example 6.1 with ε=0.01, Figure 3",
            paper.FIGURE_3,
            paper.EXACT_FIGURE_3,
            tree("example-6.1-epsilon"),
        ),
    ]:
        show(title, header, zip(steps, printed, exact, found, strict=False))
    differences = map(baselines.finite_differences, steps)
    show(
        "Example 6.1 by finite differences, Figure 2",
        ["n", "printed", "NumPy"],
        zip(steps, paper.FIGURE_2, differences, strict=False),
    )
    larger = zip(steps, tree("example-6.1-var4"), tree("example-6.1-var6"), strict=False)
    show("Example 6.1 with larger variances, which the paper plots", ["n", "σ̄²=4", "σ̄²=6"], larger)


def sampled(table, count, full):
    entry = jp.gallery.load(table.problem)
    basis = {"paper": entry.basis, "polynomial": jp.Polynomial(2), "local": jp.LocalBasis(3)}[table.basis]
    previous = None
    for steps, paths, repeats, printed, exact in list(zip(*table[2:7], strict=True))[:count]:
        method = jp.Regression(basis, paths, variance_reduction=False)
        keys = jax.random.split(jax.random.key(0), repeats if full else min(repeats, QUICK_REPEATS))
        solutions = (
            jp.solve(entry.problem, method, steps=steps, scheme=entry.scheme, key=key, throw=False) for key in keys
        )
        found = float(np.mean([solution.scheme_value for solution in solutions]))
        if not table.differences:
            yield steps, method.paths, printed, exact, found
        elif previous is not None:
            yield steps, method.paths, printed, exact - previous[0], found - previous[1]
        previous = exact, found
        jax.clear_caches()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="every row, with the paper's repeats")
    parser.add_argument("--rows", type=int, help="rows of each table (default: 2, or all with --full)")
    parser.add_argument("--only", default="", help="only the tables whose title holds this text, such as 6.3")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Several of the paper's schemes are not monotone, and some of its bases are poor, by design.
    warnings.simplefilter("ignore", jp.MonotonicityWarning)
    warnings.simplefilter("ignore", jp.AccuracyWarning)
    count = options.rows or (8 if options.full else 2)
    if options.only in "Example 6.1":
        example_1(count)
    for table in paper.TABLES:
        if options.only in table.title:
            show(table.title, ["n", "paths", "printed", "exact", "jaxpde"], sampled(table, count, options.full))


if __name__ == "__main__":
    main()
