"""A sweep over a Python float, with a new closure for each solve of a one-dimensional put. It needs Linux."""

import resource
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxpde as jp
from scripts.timing import configure, header, in_fresh_process, row, run_cases, timed

METHODS = {"Grid": jp.Grid(), "Tree": jp.Tree(), "Regression": jp.Regression(jp.Polynomial(4)), "Learned": jp.Learned()}


def put(volatility, name):
    def generator(t, x, y, z, gamma):
        return (volatility * x[0]) ** 2 * gamma[0, 0] / 2 + 0.05 * (x[0] * z[0] - y)

    problem = jp.Problem(generator, lambda x: jnp.maximum(100 - x[0], 0), x0=100, horizon=1)
    return jp.solve(problem, METHODS[name], key=jax.random.key(0))


def _three(name):
    configure()
    return [timed(put, volatility, name)[1] for volatility in (0.2, 0.25, 0.3)]


def third():
    header("method", "first, s", "third, s", "share")
    for name in METHODS:
        first, _, last = in_fresh_process(_three, name)
        row(name, f"{first:.2f}", f"{last:.3f}", f"{last / first:.3f}")


def many():
    header("solves", "resident GB", "memory maps")
    for i, volatility in enumerate(np.linspace(0.1, 0.4, 300).tolist(), 1):
        put(volatility, "Grid")
        if i in (10, 100, 300):
            pages, maps = Path("/proc/self/statm").read_text().split()[1], Path("/proc/self/maps").read_text()
            row(i, f"{int(pages) * resource.getpagesize() / 1e9:.3f}", len(maps.splitlines()))


if __name__ == "__main__":
    run_cases(__doc__, third, many)
