"""Small programs that users write, each checked against a closed form, through the public interface only.

Unless a test says otherwise the equation is the heat equation in one dimension, started at X0, with horizon 1.
"""

import copy
import dataclasses
import gc
import math
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import NormalDist

import equinox as eqx
import helpers
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax.scipy.stats import norm

import jaxpde as jp

X0, STRIKE = 0.3, 0.1
GAP = X0 - STRIKE
HEAT = math.exp(-0.5) * math.cos(X0)  # u(0, X0) for g = cos. A constant source c adds c.
MANY = 64  # Enough steps for the lattice to be truncated, as it is by default.
cdf, pdf = NormalDist().cdf, NormalDist().pdf

RATE = 1.0
source = None


def heat(t, x, y, z, gamma):
    return 0.5 * jnp.trace(gamma)


def wave(x):
    return jnp.cos(x[0])


def waves(t, x):
    return jnp.array([1, jnp.cos(x[0]), jnp.sin(x[0])])


def solve(generator=heat, terminal=wave, steps=32):
    return jp.solve(jp.Problem(generator, terminal, x0=X0, horizon=1.0), jp.Tree(), steps=steps)


def value(generator=heat, terminal=wave, steps=32):
    return float(solve(generator, terminal, steps).value)


def close(expected, tolerance=1e-4):
    return pytest.approx(expected, abs=tolerance)


def test_rebinding_a_jitted_helper_takes_effect(monkeypatch):
    """The user rebinds a global jitted helper, which closes over an array, and solves again."""

    def helper(rates):
        return jax.jit(lambda t: jnp.polyval(rates, t))

    def generator(t, x, y, z, gamma):
        return heat(t, x, y, z, gamma) + source(t)

    monkeypatch.setitem(globals(), "source", helper(jnp.array([0.0, 1.0])))
    assert value(generator) == close(HEAT + 1)
    monkeypatch.setitem(globals(), "source", helper(jnp.array([0.0, 2.0])))
    assert value(generator) == close(HEAT + 2)


class Holder(eqx.Module):
    function: Callable

    def __call__(self, t, x, y, z, gamma):
        return self.function(t, x, y, z, gamma)


def reads_rate(t, x, y, z, gamma):
    return heat(t, x, y, z, gamma) + RATE


def reads_rate_in_scan(t, x, y, z, gamma):
    total, _ = jax.lax.scan(lambda total, _: (total + RATE / 2, None), 0 * t, length=2)
    return heat(t, x, y, z, gamma) + total


def reads_rate_in_custom_jvp(t, x, y, z, gamma):
    shift = jax.custom_jvp(lambda a: a + RATE)
    shift.defjvp(lambda primals, tangents: (shift(*primals), tangents[0]))
    return shift(heat(t, x, y, z, gamma))


@pytest.mark.parametrize(
    "generator",
    [eqx.Partial(reads_rate), Holder(reads_rate), Holder(reads_rate_in_scan), Holder(reads_rate_in_custom_jvp)],
    ids=["partial", "module", "scan", "custom_jvp"],
)
def test_changing_a_global_behind_a_module_takes_effect(generator, monkeypatch):
    """The user changes a global that a function inside an Equinox module reads, and solves again."""
    assert value(generator) == close(HEAT + 1)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert value(generator) == close(HEAT + 2)


@pytest.mark.parametrize(
    "absolute",
    [
        jnp.linalg.norm,
        lambda s: jnp.sqrt(s[0] ** 2),
        lambda s: jnp.linalg.eigvalsh(s[0] * jnp.array([[0.0, 1.0], [1.0, 0.0]]))[-1],
    ],
    ids=["norm", "sqrt", "eigvalsh"],
)
def test_second_derivative_across_a_hidden_kink_is_right_or_refused(absolute):
    """The user writes the payoff |x - strike| without `abs`, and differentiates twice in the strike."""
    try:
        curvature = jax.grad(jax.grad(lambda strike: solve(terminal=lambda x: absolute(x - strike)).value))(STRIKE)
    except NotImplementedError as refusal:
        assert "second derivative" in str(refusal)
    else:
        assert float(curvature) == close(2 * pdf(GAP), 0.05)


def test_filled_gather_reads_no_hessian_entry():
    """The user sums gamma's diagonal over a padded list of indices, with zero for those out of range."""
    padded = jnp.array([0, 1])

    def generator(t, x, y, z, gamma):
        return 0.5 * gamma.at[padded, padded].get(mode="fill", fill_value=0.0).sum()

    assert value(generator) == close(HEAT)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
def test_sweep_over_closures_holds_bounded_memory():
    """The user sweeps a Python float, with a new closure for each solve."""

    def maps_after(rates):
        for rate in rates:
            found = value(lambda t, x, y, z, gamma, rate=rate: heat(t, x, y, z, gamma) + rate, steps=16)
            assert found == close(HEAT + rate, 1e-3)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    # Assumes that a cache of compiled solves, if one is needed at all, is full after eight.
    rates = [0.15 + 0.1 * i for i in range(11)]
    before, after = maps_after(rates[:8]), maps_after(rates[8:])
    assert (after - before) / len(rates[8:]) <= 50


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        (norm.cdf, -pdf(GAP / math.sqrt(2)) / math.sqrt(2)),
        (lambda s: jnp.interp(s, jnp.array([0.0, 1.0]), jnp.array([0.0, 1.0])), cdf(GAP - 1) - cdf(GAP)),
        (lambda s: jnp.fmax(s, 0.0), -cdf(GAP)),
    ],
    ids=["cdf", "interp", "fmax"],
)
def test_continuous_payoff_has_a_gradient(payoff, expected):
    """The user differentiates in the strike of a continuous payoff written with a library function."""
    slope = jax.grad(lambda strike: solve(terminal=lambda x: payoff(x[0] - strike)).value)(STRIKE)
    assert float(slope) == close(expected, 2e-3)


def test_smooth_source_has_a_second_derivative():
    """The user puts the normal distribution function in G, and differentiates twice in its centre."""

    def price(centre):
        return solve(lambda t, x, y, z, gamma: heat(t, x, y, z, gamma) + norm.cdf(x[0] - centre)).value

    assert float(jax.grad(jax.grad(price))(STRIKE)) == close(2 * (cdf(GAP / math.sqrt(2)) - cdf(GAP)), 1e-3)


def test_custom_vjp_in_the_generator():
    """The user's discount term has a hand-written reverse-mode derivative."""
    discount = jax.custom_vjp(lambda y: 0.1 * y)
    discount.defvjp(lambda y: (0.1 * y, None), lambda _, cotangent: (0.1 * cotangent,))
    found = value(lambda t, x, y, z, gamma: heat(t, x, y, z, gamma) - discount(y), steps=MANY)
    assert found == close(HEAT * math.exp(-0.1))


def test_two_instances_of_a_callable_dataclass():
    """The user holds G's coefficients as a NumPy array in a plain dataclass, and solves with two instances."""

    @dataclasses.dataclass
    class Generator:
        coefficients: np.ndarray

        def __call__(self, t, x, y, z, gamma):
            return self.coefficients[0] * jnp.trace(gamma) + self.coefficients[1]

    assert value(Generator(np.array([0.5, 1.0]))) == close(HEAT + 1)
    assert value(Generator(np.array([0.5, 2.0]))) == close(HEAT + 2)


def test_custom_jvp_closing_over_a_module_array():
    """The user defines a `custom_jvp` function inside a module, and it reads the module's array."""

    class Generator(eqx.Module):
        rate: jax.Array

        def __call__(self, t, x, y, z, gamma):
            discount = jax.custom_jvp(lambda y: self.rate * y)
            discount.defjvp(lambda primals, tangents: (self.rate * primals[0], self.rate * tangents[0]))
            return heat(t, x, y, z, gamma) - discount(y)

    assert value(Generator(jnp.array(0.1)), steps=MANY) == close(HEAT * math.exp(-0.1))


def test_debug_print_in_the_generator():
    """The user debugs G with `jax.debug.print`, with a bare message and with a value."""

    def generator(t, x, y, z, gamma):
        jax.debug.print("in G")
        jax.debug.print("t = {}", t)
        return heat(t, x, y, z, gamma)

    assert value(generator, steps=16) == close(HEAT, 1e-3)


def test_overlapping_solves_restore_blas_threads(request):
    """The user solves in two threads at once, and then expects BLAS to have the threads that it had."""
    steps = 8192  # Long enough for the two to overlap on one core.
    together = threading.Barrier(2)

    def work(_):
        together.wait(timeout=120)
        return value(steps=steps)

    def in_passing_thread(function):
        # threadpoolctl ignores other threads' settings for as long as the thread that set a limit lives.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    value(steps=steps)  # Loads every BLAS that a solve uses.
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    limit = in_passing_thread(lambda: blas.limit(limits=2))
    request.addfinalizer(lambda: in_passing_thread(limit.restore_original_limits))
    before = [library["num_threads"] for library in blas.info()]
    if 2 not in before:
        pytest.skip("needs a threaded BLAS")
    with ThreadPoolExecutor(2) as pool:
        for _ in range(20):
            assert list(pool.map(work, range(2))) == close([HEAT, HEAT])
            assert [library["num_threads"] for library in blas.info()] == before


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))], ids=["deepcopy", "pickle"])
def test_solution_can_be_copied(clone):
    """The user copies or saves a solution whose G and g are module-level functions, and goes on using it."""
    solution = clone(solve())
    assert solution.result == jp.RESULTS.successful
    assert float(solution.value) == close(HEAT)
    assert float(solution.evaluate(0.5, 0.5)) == close(math.exp(-0.25) * math.cos(0.5), 2e-3)


@pytest.mark.parametrize(
    ("setting", "level"),
    [(jax.numpy_dtype_promotion, "strict"), (jax.numpy_rank_promotion, "raise")],
    ids=["dtype", "rank"],
)
def test_strict_promotion(setting, level):
    """The user has turned off JAX's implicit promotion of dtypes or of ranks."""
    with setting(level):
        assert value(steps=MANY) == close(HEAT)


def test_exported_gradient_multiplies_at_full_precision():
    """The user exports for a TPU the gradient of a two-dimensional solve with a matrix sigma0."""

    def price(x0, sigma0):
        problem = jp.Problem(heat, lambda x: jnp.cos(x.sum()), x0=x0, horizon=1.0)
        return jp.solve(problem, jp.Tree(), steps=16, scheme=jp.Scheme(0.25, sigma0), throw=False).value

    arguments = jnp.full(2, X0, jnp.float32), jnp.array([[1.0, 0.0], [0.1, 1.0]], jnp.float32)
    program = jax.export.export(jax.jit(jax.grad(price, (0, 1))), platforms=["tpu"])(*arguments).mlir_module()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    imprecise = sum("HIGHEST, HIGHEST" not in line for line in products)
    assert imprecise == 0, f"{imprecise} of {len(products)} matrix products are not at full precision"


def test_while_loop_in_the_generator_is_solved_or_explained():
    """The user finds G's discount term by iterating w = (y + w) / 11 until it settles, at y / 10."""

    def generator(t, x, y, z, gamma):
        discount = jax.lax.while_loop(lambda w: jnp.abs(y - 10 * w) > 1e-10, lambda w: (y + w) / 11, 0 * y)
        return heat(t, x, y, z, gamma) - discount

    try:
        found = value(generator, steps=MANY)
    except (TypeError, ValueError, NotImplementedError) as error:
        message = " ".join([str(error), *getattr(error, "__notes__", [])])
        assert "generator" in message
        assert any(remedy in message for remedy in ("scan", "fori_loop", "custom_jvp", "custom_root"))
    else:
        assert found == close(HEAT * math.exp(-0.1))


@pytest.mark.parametrize(
    "method",
    [jp.Grid(), jp.Tree(), jp.Regression(waves, 2048), jp.Learned(units=8, points=128, iterations=2)],
    ids=lambda method: type(method).__name__,
)
def test_a_sweep_compiles_nothing(method, monkeypatch):
    """The user changes a closure's float, a global and an array between solves."""

    def swept(source, rate, heights):
        def generator(t, x, y, z, gamma):
            return reads_rate(t, x, y, z, gamma) + source

        monkeypatch.setitem(globals(), "RATE", rate)
        problem = jp.Problem(generator, lambda x: heights @ jnp.cos(x), x0=X0, horizon=1.0)
        found = jp.solve(problem, method, steps=16, key=helpers.KEY).value
        assert float(found) == close(heights[0] * HEAT + source + rate, 1e-2)

    swept(0.1, 1.0, np.array([1.0]))
    with helpers.Compiles() as compiles:
        swept(0.2, 3.0, np.array([0.5]))
    assert not compiles.names


def test_everything_else_under_strict_promotion():
    """With both rules off, the user builds a model, solves it by default, and reads and simulates the solution."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        problem = jp.models.uncertain_volatility(lambda x: x[0] ** 2, spot=1, horizon=1, volatility=(0.1, 0.2))
        solution = jp.solve(problem)
        paths = jp.simulate(problem, solution, key=helpers.KEY, paths=512)
        found = solution.value, solution.evaluate(0, 1), solution.gradient[0] / 2, paths.value
        assert float(jp.models.feedback(problem, solution).volatility[0]) == 0.2
    assert list(map(float, found)) == close([math.exp(0.04)] * 4, 2e-3)
