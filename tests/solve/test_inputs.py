"""Bad input gets an error that names it, and ordinary input of any type works."""

import math

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, heat, heat_problem, wave

import jaxpde as jp


def problem(generator=heat, terminal=wave, x0=(0, 0), horizon=1):
    return jp.Problem(generator, terminal, x0=x0, horizon=horizon)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (
            lambda: problem(generator=lambda t, x, y: y),
            TypeError,
            r"`generator` must take the arguments \(t, x, y, z, gamma\)",
        ),
        (lambda: problem(generator=3), TypeError, "`generator` must be a function"),
        (
            lambda: problem(generator=lambda t, x, y, z, g: z),
            ValueError,
            r"`generator` must return a scalar.*\(2,\)",
        ),
        (
            lambda: problem(generator=lambda t, x, y, z, g: None),
            TypeError,
            "`generator` must return one real scalar",
        ),
        (lambda: problem(terminal=lambda t, x: t), TypeError, "`terminal` must take"),
        (lambda: problem(terminal=jnp.sin), ValueError, "`terminal` must return a scalar"),
        (
            lambda: problem(terminal=lambda x: max(x[0], 0)),
            TypeError,
            "`terminal` cannot be traced.*jnp.maximum",
        ),
        (lambda: problem(horizon=0), ValueError, "`horizon` must be positive"),
        (lambda: problem(horizon="1"), TypeError, "`horizon` must be a real number"),
        (lambda: problem(x0=[0, math.nan]), ValueError, "`x0` must be finite"),
        (lambda: problem(x0=np.zeros((2, 2))), ValueError, "`x0` must be a scalar or a vector"),
        (lambda: jp.Scheme(0, 1), ValueError, "`p` must lie strictly between 0 and 1"),
        (lambda: jp.Scheme(1, 1), ValueError, "`p` must lie strictly between 0 and 1"),
        (lambda: jp.Scheme(0.2, [[1, 2], [2, 4]]), ValueError, "`sigma0` is singular"),
        (lambda: jp.GaussianScheme([1, 0]), ValueError, "`sigma0` is singular"),
        (lambda: jp.solve(problem(), scheme=jp.Scheme(0.2, [1, 1, 1])), ValueError, r"`sigma0`.*\(2,\)"),
        (lambda: jp.solve(problem(), steps=0), ValueError, "`steps` must be positive"),
        (lambda: jp.solve(problem(), steps=2.5), TypeError, "`steps` must be a whole number"),
        (lambda: jp.solve(problem(), tol=-1), ValueError, "`tol` must be a positive number"),
        (lambda: jp.solve(heat), TypeError, "`problem` must be a Problem"),
        (lambda: jp.solve(problem(), jp.Tree), TypeError, "`method` must be an instance"),
        (lambda: jp.solve(heat_problem(5)), ValueError, "needs `key`"),
        (lambda: jp.solve(heat_problem(5), key=0), TypeError, "`key` must be one JAX random key"),
        (lambda: jp.solve(heat_problem(12), jp.Tree()), ValueError, r"37\^12 nodes.*GB.*Lower `steps`"),
        (lambda: jp.solve(heat_problem(300), jp.Tree()), ValueError, "GB of memory"),
        (lambda: jp.solve(heat_problem(4), jp.Grid()), ValueError, "up to three dimensions.*`Learned`"),
        (lambda: jp.solve(heat_problem(3), jp.Grid(5000)), ValueError, "5000 × 5000 × 5000 nodes.*GB.*Lower `nodes`"),
        (lambda: jp.solve(problem(), jp.Grid((64, 64, 64))), ValueError, "one for each of the 2 axes"),
        (lambda: jp.Grid(4), ValueError, "`nodes` must be at least 16"),
        (lambda: jp.Grid([64, "a"]), TypeError, "`nodes` must be a whole number"),
        (lambda: jp.Grid(memory=0), ValueError, "`memory` must be a positive number"),
        (lambda: jp.solve(problem(), jp.Tree(), scheme=jp.GaussianScheme(1)), ValueError, "trinomial"),
        (
            lambda: jp.solve(problem(), jp.Tree(), scheme=jp.Scheme(0.2, lambda t, x: 1)),
            ValueError,
            "constants",
        ),
        (
            lambda: jp.solve(problem(), jp.Regression(jp.Polynomial(3), 9), key=KEY),
            ValueError,
            "fewer than the 10 basis",
        ),
        (
            lambda: jp.solve(heat_problem(12), jp.Regression(jp.LocalBasis(), 1e8), key=KEY),
            ValueError,
            "GB of memory",
        ),
        (
            lambda: jp.solve(problem(), jp.Regression(lambda t, x: t), key=KEY),
            ValueError,
            "`basis` must return a vector",
        ),
        (lambda: jp.Regression(lambda x: x), TypeError, "`basis` must take"),
        (lambda: jp.Learned(units=0), ValueError, "`units` must be positive"),
        (lambda: jp.Learned(jnp.sum), TypeError, "`model` must be a callable Equinox module"),
        (lambda: jp.solve(problem(), jp.Learned(units=5000), key=KEY), ValueError, "GB of memory.*`units`"),
        (lambda: jp.Region(y=(1, 0)), ValueError, "low ≤ high"),
        (lambda: jp.solve(problem(), region=jp.Region(y=(0, 1))), ValueError, "only `x`"),
        (lambda: jp.gallery.load("example6.3"), ValueError, "nearest names are example-6.3"),
    ],
)
def test_malformed_arguments(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize(
    ("arguments", "scheme", "message"),
    [
        (
            {"terminal": lambda x: jnp.log(x[0] + 1)},
            None,
            r"terminal function returned NaN.*Seen at x=\[-[1-9]",
        ),
        (
            {"generator": lambda t, x, y, z, g: jnp.sqrt(y - 2)},
            None,
            "generator.*returned NaN.*Seen at t=0, x=",
        ),
        ({"generator": lambda t, x, y, z, g: g[0, 0] - g[1, 1]}, None, "not parabolic.*Seen at.*gamma="),
        ({"generator": lambda t, x, y, z, g: jnp.trace(g) + 3 * g[0, 1]}, None, "not parabolic"),
        ({}, jp.Scheme(lambda t, x: 2 * t + 0.1, 1), "scheme is not valid.*Seen at t=0.46"),
    ],
)
def test_bad_values_are_located(arguments, scheme, message):
    with pytest.raises(jp.SolveError, match=message) as caught:
        jp.solve(problem(**arguments), None if scheme else jp.Tree(), scheme=scheme, key=KEY)
    assert isinstance(caught.value, ValueError)


def test_a_nan_that_only_the_solve_meets_is_located():
    with pytest.raises(jp.SolveError, match=r"terminal function is NaN or infinite at x=\[-5"):
        jp.solve(problem(terminal=lambda x: jnp.log(x + 5), x0=0), steps=64)


def test_tol_cannot_be_jitted():
    with pytest.raises(TypeError, match="`tol` refines in a Python loop"):
        jax.eval_shape(lambda x0: jp.solve(problem(x0=x0), steps=8, tol=1e-3), 0.0)


def test_lists_numpy_integers_and_scalars_all_work(dtype):
    for x0 in (1, 1.0, [1], np.array([1]), np.float64(1), jnp.ones(1)):
        solution = jp.solve(problem(x0=x0), steps=np.int64(16), scheme=jp.Scheme(np.float64(0.3), [1]))
        assert solution.value.dtype == dtype
        np.testing.assert_allclose(solution.value, math.exp(-0.5) * math.cos(1), atol=1e-5)


def test_a_float32_start_sets_the_precision_when_float64_is_on():
    generator = helpers.Uncertain(jnp.array(1.0), jnp.array(1.0))
    solution = jp.solve(problem(generator, x0=np.zeros(1, np.float32)), steps=16)
    assert solution.value.dtype == jnp.float32
    np.testing.assert_allclose(solution.value, math.exp(-0.5), atol=1e-5)
