"""How `scheme_value`, the paper's scheme run on Learned's model, approaches the truth as `steps` grows."""

import argparse

import jax

import jaxpde as jp
from scripts.accuracy import unseen
from scripts.timing import configure, header, in_fresh_process, row

NAMES = [
    "example-6.7",
    "example-6.8",
    "max-call",
    "dense-regulator",
    "mean-of-spreads",
    "chain",
    "anisotropic-control",
    "best-of-five",
    "heston-factors",
    "pairs",
    "crowd",
]


def measure(name, counts):
    configure()
    entry = unseen.PROBLEMS[name]() if name in unseen.PROBLEMS else jp.gallery.load(name)
    cells = []
    for steps in counts:
        solution = jp.solve(entry.problem, jp.Learned(paths=4096), steps=steps, key=jax.random.key(0), throw=False)
        cells.append(f"{solution.scheme_value / entry.reference - 1:+.1e}")
    return [name, *cells, f"{solution.analysis.margin:.2g}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="name")
    parser.add_argument("--steps", type=int, nargs="+", default=[16, 64, 256])
    options = parser.parse_args()
    header("problem", *(f"{steps} steps" for steps in options.steps), "least weight")
    for name in options.names:
        row(*in_fresh_process(measure, name, options.steps))


if __name__ == "__main__":
    main()
