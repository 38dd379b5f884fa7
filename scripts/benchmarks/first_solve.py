"""The first solve with no settings, compiling included, on gallery entries: by default, those with d ≤ 3.

A second solve gives the time once compiled. With `--against COMMIT`, the same under that commit's package, turn and
turn about. Each entry has a fresh process.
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
    entry, seconds = jp.gallery.load(name), []
    for _ in range(2):
        started = time.perf_counter()
        solution = jp.solve(entry.problem, key=jax.random.key(0), throw=False)
        miss = abs(float(solution.value) - entry.reference)
        seconds.append(time.perf_counter() - started)
    return miss, float(solution.error), peak_gigabytes(), *seconds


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
        theirs = [f"{options.against}: first", "second"] if options.against else []
        header("problem", "d", "target", "miss", "`error`", "GB", "first, s", "second, s", *theirs)
        for name in names:
            entry, (miss, error, *costs) = jp.gallery.load(name), under(ROOT, name)
            before = options.against and under(other, name)
            cells = [f"{figure:.1e}" for figure in (entry.target, miss, error)]
            row(name, entry.problem.dimension, *cells, *(f"{a:.1f}" for a in costs + (before[3:] if before else [])))


if __name__ == "__main__":
    main()
