"""A program written against commit 12ed3c9, with every name, argument, field and flag that it made public.

It passes there, and must pass in every later release. Add to it, and never change what it uses.
"""

import json
import math
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh
from matplotlib.figure import Figure

import jaxpde as jp
from jaxpde import gallery, models, plot

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning", "ignore::jaxpde.AccuracyWarning")

KEY, START = jax.random.key(0), {"x0": 0.3, "horizon": 1.0}
HEAT = math.exp(-0.5) * math.cos(0.3)


def heat(t, x, y, z, gamma):
    return gamma[0, 0] / 2


def wave(x):
    return jnp.cos(x[0])


def never(t, x):
    return -2.0


def near(value, expected, tolerance=2e-3):
    np.testing.assert_allclose(value, expected, atol=tolerance)


def read(record, names):
    return [getattr(record, name) for name in names.split()]


def test_solving():
    problem = jp.Problem(generator=heat, terminal=wave, x0=0.3, horizon=1.0, obstacle=None, coordinates=None)
    assert read(problem, "dimension horizon obstacle coordinates") == [1, 1, None, None]
    near(problem.generator(0, problem.x0, 0, 0, jnp.ones((1, 1))) * problem.terminal(problem.x0), math.cos(0.3) / 2)
    default = jp.solve(problem, key=KEY)
    scheme = jp.Scheme(p=1 / 3, sigma0=1.0, epsilon=0.0, drift=0.0, coordinates=None)
    assert read(scheme, "p sigma0 epsilon drift coordinates") == [1 / 3, 1, 0, 0, None]
    options = {"tol": 1e-3, "key": KEY, "throw": True, "progress": False, "budget": 600.0}
    method, region = jp.Tree(width=8.0, memory=1e9), jp.Region(x=(0.0, 0.5))
    assert read(method, "width memory") == [8, 1e9]
    given = jp.solve(problem=problem, method=method, steps=64, scheme=scheme, region=region, **options)
    assert read(given, "method steps") == ["Tree", 64]
    for solution in default, given:
        near(read(solution, "value estimate scheme_value"), HEAT)
        near(sum(read(solution.error_parts, "time_step model sampling")), solution.error, 1e-12)
        near([solution.gradient[0], solution.hessian[0, 0]], [-HEAT * math.tan(0.3), -HEAT])
        near(solution.evaluate(t=0.5, x=0.0, extrapolate=False), math.exp(-0.25))
        near(solution.derivatives(t=0.5, x=0.0, extrapolate=True)[2], -math.exp(-0.25))
        assert solution.covers(t=0.5, x=0.0) and solution.analysis.monotone and isinstance(solution.scheme, jp.Scheme)
        assert isinstance(solution, jp.Solution) and isinstance(solution.steps, int)
        assert solution.result == jp.RESULTS.successful and jp.RESULTS[solution.result] == ""
    axes = Figure().subplots(3)
    assert plot.slice(solution=given, direction=0, times=[0, 1], span=(0, 0.5), ax=axes[0]).lines
    assert plot.convergence(solutions=[given, default], reference=HEAT, ax=axes[1]).lines
    assert plot.monotone_region(problem=problem, scheme=scheme, steps=16, ax=axes[2]).lines


def test_transforming():
    def price(x0):
        return jp.solve(jp.Problem(heat, wave, x0=x0, horizon=1.0), steps=16).value

    near(jax.jit(jax.vmap(jax.grad(price)))(jnp.array([0.0, 0.3])), [0, -HEAT * math.tan(0.3)])


def test_sampled_methods():
    problem, mesh = jp.Problem(heat, wave, **START), Mesh(jax.devices()[:1], "paths")
    assert (jp.Polynomial(degree=4).degree, jp.LocalBasis(partitions=2).partitions) == (4, 2)
    regression = jp.Regression(basis=jp.Polynomial(4), paths=2048, variance_reduction=True, mesh=mesh)
    assert read(regression, "basis paths variance_reduction mesh")[1:3] == [2048, True]
    scheme = jp.GaussianScheme(sigma0=1.0)
    near(jp.solve(problem, regression, steps=8, scheme=scheme, key=KEY).value, HEAT * scheme.sigma0, 2e-2)
    network = eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, key=KEY)
    learned = jp.Learned(model=network, optimiser=optax.adam(0.03), points=64, paths=4096, iterations=20, mesh=None)
    assert read(learned, "model optimiser units points paths iterations mesh")[2:] == [None, 64, 4096, 20, None]
    near(jp.solve(problem, learned, steps=8, key=KEY).value, HEAT, 5e-2)
    assert jp.Learned(units=8).units == 8


def test_analysing_and_tuning():
    problem, region = jp.Problem(heat, wave, **START), jp.Region(t=0.5, x=(0, 1), y=(0, 1), z=(0, 1), gamma=(-1, 1))
    assert all(len(bounds) == 2 for bounds in read(region, "t x y z gamma"))
    analysis = jp.analyse(problem=problem, scheme=jp.Scheme(0.25, 1.0), steps=16, region=region, key=KEY)
    near(
        read(analysis, "theta Lambda alpha_min alpha_max margin h_max monotone degenerate"),
        [0, 1, 0.5, 0.5, 1, 1, 1, 0],
    )
    assert isinstance(analysis, jp.Analysis) and analysis.lambda_p > 0
    assert analysis.p_range[0] < analysis.scheme.p < analysis.p_range[1]
    assert [np.ndim(part) for part in read(analysis.witness, "t x y z gamma")] == [0, 1, 0, 1, 2]
    scheme, found = jp.tune(problem=problem, steps=16, key=KEY, state_dependent=False, region=None, with_analysis=True)
    assert isinstance(scheme, jp.Scheme) and found.monotone


def test_coordinates():
    def lognormal(t, x, y, z, gamma):
        return 0.02 * x[0] ** 2 * gamma[0, 0]

    logs, own = jp.LogCoordinates(state=True, value=1), jp.Coordinates(forward=jnp.log, inverse=jnp.exp)
    assert read(logs, "state value") == [True, 1] and own.inverse(own.forward(1.0)) == 1
    for coordinates in logs, own:
        problem = jp.Problem(lognormal, lambda x: x[0] ** 2, x0=1.0, horizon=1.0, coordinates=coordinates)
        near(jp.solve(problem, steps=16).value, math.exp(0.04))


def test_failures():
    backwards = jp.Problem(lambda *point: -heat(*point), wave, **START)
    with pytest.raises(jp.SolveError) as raised:
        jp.solve(backwards, steps=16)
    assert isinstance(raised.value, ValueError) and raised.value.result == jp.RESULTS.not_parabolic
    assert jp.SolveError(message="", result=None).result is None
    names = "terminal_not_finite generator_not_finite invalid_scheme diverged drift_too_strong lattice_too_narrow"
    assert all(jp.RESULTS[code] for code in read(jp.RESULTS, f"{names} tolerance_not_met"))
    assert issubclass(jp.MonotonicityWarning, UserWarning) and issubclass(jp.AccuracyWarning, UserWarning)


def test_models():
    common = {"terminal": wave, "obstacle": never, **START}
    rates, point = {"reward": 0.0, "discount": 0.0}, (0.0, jnp.ones(1), 1.0, jnp.ones(1), -jnp.ones((1, 1)))
    finite, box = models.Finite(values=[-1.0, 1.0], separable=False), models.Box(low=-1.0, high=1.0, separable=False)
    formula = models.Formula(function=lambda t, x, y, z, gamma: z[0])
    assert [*finite.values, finite.separable] == read(box, "low high separable") and formula.function(*point) == 1
    game = {"maximiser": finite, "minimiser": box, "first": "minimiser"}
    market = {"spot": 1.0, "horizon": 1.0, "rate": 0.1, "dividends": 0.1, "bound": "lower", "american": False}
    problems = {
        0.5: models.control(drift=lambda t, x, a: a, diffusion=1.0, controls=formula, sense="max", **rates, **common),
        -0.5: models.game(drift=lambda t, x, a, b: a + b, diffusion=1.0, **game, **rates, **common),
        1.5: models.fbsde(drift=1.0, diffusion=1.0, driver=1.0, **common),
        -0.05: models.g_expectation(terminal=wave, covariance=(0.1, 0.4), bound="upper", **START),
        -0.18: models.uncertain_volatility(payoff=wave, volatility=(0.1, 0.4), correlation=None, **market),
        -0.3: models.uncertain_volatility(wave, covariance=(0.1, 0.4), **market),
    }
    near([problem.generator(*point) for problem in problems.values()], list(problems))

    problem = models.uncertain_volatility(lambda x: x[0] ** 2, spot=1.0, horizon=1.0, volatility=(0.1, 0.2))
    solution = jp.solve(problem)
    where = {"problem": problem, "solution": solution, "t": 0.0, "x": 1.0, "extrapolate": False}
    assert models.feedback(**where) == models.Volatility(volatility=0.2, correlation=None)
    near(np.hstack(models.pair(**where)), math.exp(0.04) * np.array([1, 0.4]))
    paths = jp.simulate(problem=problem, solution=solution, key=KEY, paths=256, steps=8)
    shapes = [part.shape for part in read(paths, "X Z W gradient drift volatility Y diffusion times stopping_time")]
    assert shapes == [*[(256, 9, 1)] * 6, (256, 9), (256, 9, 1, 1), (9,), (256,)] and isinstance(paths, jp.Paths)
    near([paths.value, paths.standard_error, paths.controls.volatility.mean()], [math.exp(0.04), 0, 0.2], 1e-2)
    axes = plot.paths(simulated=paths, coordinate=0, control=0, count=3, axes=Figure().subplots(3))
    assert len(axes[0].lines) == 3


def test_the_gallery():
    names = [
        f"example-6.{name}" for name in (*"12345678", "1-var4", "1-var6", "1-degenerate", "1-epsilon", "3-no-source")
    ]
    names += [
        "mean-of-spreads",
        "allen-cahn",
        "outperformer",
        "outperformer-spread",
        "barenblatt",
        "merton",
        "no-leverage",
    ]
    endings = {"geometric-spread": (1, 2, 5, 10, 20), "three-waves": (20, 100), "quadratic-control": (1, 10)}
    endings |= {"call-spread": ("upper", "lower"), "bender-zhang": (10, 100), "american-put": (1, 5, 10, 20)}
    names += [f"{name}-{ending}" for name in endings for ending in endings[name]]
    assert set(names) <= set(gallery.names()) and all(gallery.describe(name=name) for name in names)
    entry = gallery.load(name="example-6.3")
    fields = "problem reference origin target uncertainty scheme basis"
    assert gallery.Entry(**dict(zip(fields.split(), read(entry, fields), strict=True))).problem.dimension == 12


def test_the_command_line(tmp_path):
    def run(command):
        words = [sys.executable, "-m", "jaxpde", *command.split()]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    source = "import jax.numpy as jnp, jaxpde\nheat = jaxpde.Problem(lambda *p: p[4] / 2, jnp.cos, x0=0.3, horizon=1)"
    (tmp_path / "own.py").write_text(source)
    common = "own.py:heat --json --steps 16 --p 0.25 --sigma0 1 --seed 1 --float32"
    assert jp.__version__ in run("--version") and "merton" in json.loads(run("list --json"))
    assert json.loads(run(f"analyse {common}"))["monotone"]
    for options in "--method tree --tol 0.01 --plot u.png", "--method regression --basis 4 --paths 2048":
        found = json.loads(run(f"solve {common} {options}"))
        assert {"error", "error_parts", "scheme_value", "method", "steps", "analysis"} <= set(found)
        near(found["value"], HEAT, 2e-2)
    assert (tmp_path / "u.png").exists() and "learned" in run("solve --help")
