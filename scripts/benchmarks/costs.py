"""Measures where a solve's time goes, the hot loops against the machine's limit, and how the cost grows."""

import collections
import importlib
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxpde as jp
from jaxpde._methods.learned import algorithm as learned
from jaxpde._methods.learned import least_squares, start
from jaxpde._methods.tree.lattice import Lattice
from jaxpde._problem import Equation
from scripts.timing import compiled_seconds, configure, header, in_fresh_process, peak_gigabytes, row, run_cases, timed

PLAN, CONCLUDE, SOLVE = (importlib.import_module(f"jaxpde._solve.{name}") for name in ("plan", "conclude", "solve"))
STAGES = {
    "probes and scheme": (PLAN, "_probe"),
    "seeding the units": (learned, "_seed"),
    "fit to g": (start, "_first_ridges"),
    "fit": (start, "fit"),
    "forward pass": (learned, "correct_model"),
    "the scheme's sweep": (learned, "run_scheme"),
    "last checks": (CONCLUDE, "_solution"),
}


def _stage_seconds(problem, calls):
    """Waiting for each stage stops it from overlapping with the compiling of the next."""
    seconds = collections.defaultdict(list)

    def clocked(label, stage):
        def run(*arguments):
            result, took = timed(stage, *arguments)
            seconds[label].append(took)
            return result

        return run

    for label, (module, name) in STAGES.items():
        setattr(module, name, clocked(label, getattr(module, name)))
    SOLVE._run_and_conclude = SOLVE._run_and_conclude.__wrapped__
    for _ in range(calls):
        jp.solve(problem, key=jax.random.key(0))
    return seconds


def stages():
    """Example 6.3. The fit is also set against one product of its Jacobian with itself for each iteration."""
    shapes, original = [], least_squares.normal_equations

    def counted(jacobian, residuals, shard):
        matrix, gradient = original(jacobian, residuals, shard)
        jax.debug.callback(lambda _: shapes.append((len(gradient), len(residuals))), gradient[0])
        return matrix, gradient

    with mock.patch.object(least_squares, "normal_equations", counted):
        seconds = _stage_seconds(jp.gallery.load("example-6.3").problem, 2)
    header("stage", "tracing and compiling, s", "running, s")
    for label, (first, second) in seconds.items():
        row(label, f"{first - second:.1f}", f"{second:.1f}")
    shape = max(shapes)
    _, product = compiled_seconds(jax.jit(lambda a: jnp.matmul(a, a.T)), jnp.ones(shape), repeats=10)
    count = shapes.count(shape) // 2
    print(f"{count} Jacobians of shape {shape}, at {count * product / seconds['fit'][1]:.2f} of matmul's rate")


def stencil():
    """The step of Example 6.1 on the lattice for 160 steps, against a copy."""
    entry, repeats = jp.gallery.load("example-6.1"), 40
    equation = Equation(entry.problem)
    lattice = Lattice(equation.x0, entry.scheme.at(0, equation.x0), equation.horizon / 160, 40)
    u = lattice.sample(equation.terminal)
    sweep = jax.jit(lambda lattice, u: jax.lax.fori_loop(0, repeats, lambda i, u: lattice.step(equation, 0, u), u))
    step = compiled_seconds(sweep, lattice, u, repeats=3)[1] / repeats
    copy = compiled_seconds(jax.jit(jnp.copy), u, repeats=20)[1]
    print(f"a step on {u.shape} takes {1e3 * step:.1f} ms, and a copy {1e3 * copy:.2f} ms: {step / copy:.0f} copies")


def _sized(d, steps, paths):
    """A G that reads the diagonal, and a g whose residual is never negligible, so that no work is skipped."""
    configure()

    def generator(t, x, y, z, gamma):
        return jnp.sum(jnp.maximum(jnp.diag(gamma), 2 * jnp.diag(gamma))) / 2

    problem = jp.Problem(generator, lambda x: jnp.sin(x.sum() / d**0.5), x0=np.full(d, 0.1), horizon=0.5)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if event.endswith("backend_compile_duration") else None
    )
    for _ in range(2):
        started = time.perf_counter()
        jp.solve(problem, jp.Learned(paths=paths), steps=steps, key=jax.random.key(0))
    return f"{sum(compiling):.0f}", f"{time.perf_counter() - started:.1f}", f"{peak_gigabytes():.2f}"


def growth():
    header("d", "steps", "paths", "XLA compiling, s", "running, s", "GB")
    sizes = [(10, 16, 2**15), (10, 160, 2**15), (10, 16, 10 * 2**15), *((d, 16, 2**15) for d in (100, 300, 1000))]
    for size in sizes:
        row(*size, *in_fresh_process(_sized, *size))


def _allen_cahn(d, published, method=None):
    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) + y - y**3

    problem = jp.Problem(generator, lambda x: jnp.arctan(x.max()), x0=np.zeros(d), horizon=0.3)
    solution, seconds = timed(lambda: jp.solve(problem, method, key=jax.random.key(0)))
    header("d", "value", "error", "published", "seconds", "GB")
    row(d, f"{solution.value:.5f}", f"{solution.error:.0e}", published, f"{seconds:.0f}", f"{peak_gigabytes():.1f}")


def thousand():
    """Allen and Cahn's equation, against multilevel Picard in Beck, Becker, Cheridito, Jentzen and Neufeld."""
    _allen_cahn(1000, "1.09100")


def ten_thousand():
    """The defaults are refused for the memory that they would need."""
    _allen_cahn(10_000, "1.11402", jp.Learned(units=16, points=448, paths=4096))


if __name__ == "__main__":
    run_cases(__doc__, stages, stencil, growth, thousand, ten_thousand)
