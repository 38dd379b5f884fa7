"""The first solve with no settings, compiling included, on gallery entries: by default, those with d ≤ 3.

With `--against COMMIT`, the same under that commit's package, turn and turn about. Each solve has a fresh process.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import jaxpde as jp
from scripts.timing import configure, header, peak_gigabytes, row

ROOT = Path(__file__).resolve().parents[2]


def one(name):
    configure()
    if name not in jp.gallery.names():
        return None
    entry, started = jp.gallery.load(name), time.perf_counter()
    solution = jp.solve(entry.problem, key=jax.random.key(0), throw=False)
    miss = abs(float(solution.value) - entry.reference)
    return miss, float(solution.error), time.perf_counter() - started, peak_gigabytes()


def under(package, name):
    command = [sys.executable, __file__, "--one", name]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name")
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return print(json.dumps(one(options.one)))
    configure()
    names = options.names or [name for name in jp.gallery.names() if jp.gallery.load(name).problem.dimension <= 3]
    with tempfile.TemporaryDirectory() as other:
        if options.against:
            archive = subprocess.run(
                ["git", "archive", options.against, "jaxpde"], cwd=ROOT, stdout=subprocess.PIPE, check=True
            )
            subprocess.run(["tar", "-x", "-C", other], input=archive.stdout, check=True)
        header("problem", "d", "target", "miss", "`error`", "GB", "seconds", *[options.against] * bool(options.against))
        for name in names:
            entry, (miss, error, seconds, gigabytes) = jp.gallery.load(name), under(ROOT, name)
            cells = [f"{figure:.1e}" for figure in (entry.target, miss, error)] + [f"{gigabytes:.1f}", f"{seconds:.1f}"]
            before = options.against and under(other, name)
            row(name, entry.problem.dimension, *cells, *([f"{before[2]:.1f}"] if before else []))


if __name__ == "__main__":
    main()
