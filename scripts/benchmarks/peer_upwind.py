"""Grid beside a plain implicit upwind solver on SciPy's sparse matrices, on the gallery's growth model.

The baseline is the usual one of continuous-time macroeconomics: equal cells, a forward or a backward difference as the
drift points, and policy iteration by long implicit steps. Its domain and its first guess are given to it.
"""

import time

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxpde as jp
from scripts.timing import compiled_seconds, configure, header, row

SHARE, DISCOUNT, WEAR, RISK, CAPITAL = 0.3, 0.05, 0.05, 0.1, 4.0
DOMAIN, STEP, WANTED = (0.2, 24.0), 1000.0, 1e-6


def upwind(nodes):
    k, h = np.linspace(*DOMAIN, nodes, retstep=True)
    income, diffusion = k**SHARE - WEAR * k, (RISK * k / h) ** 2 / 2
    u = k ** (SHARE * (1 - SHARE)) / (1 - SHARE) / DISCOUNT
    for _ in range(200):
        wanted = np.maximum(np.diff(u) / h, 1e-10) ** (-1 / SHARE)
        ahead, behind = np.append(wanted, income[-1]), np.append(income[0], wanted)
        up, down = income > ahead, income < behind
        consumed = np.where(up, ahead, np.where(down, behind, income))
        upper = np.maximum(income - consumed, 0) / h + diffusion
        lower = np.maximum(consumed - income, 0) / h + diffusion
        upper[-1] = lower[0] = 0
        matrix = sparse.diags([-lower[1:], 1 / STEP + DISCOUNT + lower + upper, -upper[:-1]], [-1, 0, 1], format="csc")
        new = spsolve(matrix, consumed ** (1 - SHARE) / (1 - SHARE) + u / STEP)
        change, u = np.abs(new / u - 1).max(), new
        if change < WANTED / 10:
            break
    return np.interp(CAPITAL, k, u)


def main():
    configure()
    entry = jp.gallery.load("growth")
    header("solver", "relative miss", "seconds")
    for nodes in (1000 * 2**k for k in range(9)):
        seconds = []
        for _ in range(3):
            started = time.perf_counter()
            miss = abs(upwind(nodes) / entry.reference - 1)
            seconds.append(time.perf_counter() - started)
        row(f"upwind, {nodes} nodes", f"{miss:.1e}", f"{min(seconds):.3g}")
        if miss <= WANTED:
            break

    def value(x0):
        return jp.solve(jp.Stationary(entry.problem.generator, x0=x0, guess=entry.problem.guess)).value

    found, seconds = compiled_seconds(jax.jit(value), CAPITAL, repeats=5)
    row("Grid, default", f"{abs(found / entry.reference - 1):.1e}", f"{seconds:.3g}")


if __name__ == "__main__":
    main()
