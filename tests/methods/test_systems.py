"""Systems, against matrix exponentials and closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_solves, quick_jit
from scipy import linalg, sparse

import jaxpde as jp
from jaxpde import _cli

pytestmark = pytest.mark.filterwarnings("ignore::jaxpde.MonotonicityWarning")
RATES, VARIANCES, SIZES = np.array([[-1.0, 1.0], [2.0, -2.0]]), np.array([0.3, 1.5]), np.array([1.0, 3.0])


def switching(t, x, y, z, gamma, variances=VARIANCES):
    return variances * jnp.trace(gamma, axis1=1, axis2=2) / 2 + RATES @ y


def wave(x):
    return SIZES * jnp.cos(x.sum() / len(x) ** 0.5)


def decayed(time=1.0, variances=VARIANCES, more=0.0):
    """What is left of each component's wave."""
    return jax.scipy.linalg.expm(time * (RATES - jnp.diag(variances / 2 + more)))


def test_regimes_from_the_command_line(capsys):
    assert _cli.main(["solve", "regimes-1", "--json", "--float32"]) == 0
    jax.config.update("jax_enable_x64", True)
    data = json.loads(capsys.readouterr().out)
    assert abs(data["value"][0] - data["reference"]) <= data["error"][0] < 1e-4 and data["value"][1] > data["value"][0]


def test_every_figure_has_an_axis_for_the_components_and_paths_switch():
    problem = jp.Problem(switching, wave, x0=0.4, horizon=1, components=2)
    solution = assert_solves(problem, decayed() @ SIZES * np.cos(0.4), 1e-5)
    miss = abs(solution.gradient[:, 0] + decayed() @ SIZES * np.sin(0.4))
    assert (miss <= solution.gradient_error[:, 0]).all() and solution.gradient_error.max() < 1e-4
    assert solution.hessian.shape == (2, 1, 1) and solution.error_at(0.5, 0.1).shape == (2,)
    paths = jp.simulate(problem, solution, key=KEY, paths=4000, component=1)
    assert abs(paths.component[:, -1].mean() - linalg.expm(RATES)[1, 1]) < 0.025
    assert abs(paths.value - solution.value[1]) < 3 * paths.standard_error


@pytest.mark.slow
def test_transformations():
    def value(variances):
        problem = jp.Problem(lambda *at: switching(*at, variances), wave, x0=0, horizon=1, components=2)
        return jp.solve(problem, jp.Grid(64), steps=32).value[0]

    batch = np.array([VARIANCES, [2.0, 0.5]])
    expected = jax.vmap(jax.value_and_grad(lambda variances: (decayed(1, variances) @ SIZES)[0]))(batch)
    for got, wanted in zip(quick_jit(jax.vmap(jax.value_and_grad(value)))(batch), expected, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-4)


def test_stationary_regimes_between_walls_with_a_value_for_each():
    """`u = a cosh(k x)` for each eigenvector `a`, with the weights that meet the walls."""
    walls = jp.Dirichlet(jp.Between(0, -1, 1), SIZES)
    problem = jp.Stationary(lambda *at: switching(*at) - 0.2 * at[2], x0=0.3, components=2, boundary=walls)
    squares, vectors = np.linalg.eig(2 * (0.2 * np.eye(2) - RATES) / VARIANCES[:, None])
    shares = np.cosh(0.3 * squares**0.5) / np.cosh(squares**0.5)
    assert_solves(problem, vectors @ (shares * np.linalg.solve(vectors, SIZES)), 1e-6)


@pytest.mark.slow
def test_an_obstacle_for_each_component():
    """Uncoupled perpetual puts with two strikes, whose price is homogeneous in the strike and the spot."""
    entry, strikes = jp.gallery.load("perpetual-put"), np.array([100.0, 80.0])

    def generator(t, x, y, z, gamma):
        return jax.vmap(entry.problem.generator, (None, None, 0, 0, 0))(t, x, y, z, gamma)

    problem = jp.Stationary(generator, x0=100, components=2, obstacle=lambda t, x: jnp.maximum(strikes - x[0], 0))
    assert_solves(problem, entry.reference * (strikes / 100) ** (1 + 0.1 / 0.09), 2e-3)


def saver_by_upwinding(nodes, income, rates, interest, aversion, limit):
    """The value at the limit on debt, by policy iteration on the usual upwind scheme, which is of first order."""
    wealth = limit + 60 * np.linspace(0, 1, nodes) ** 2
    cash, gaps = income[:, None] + interest * wealth, np.diff(wealth)
    u = cash ** (1 - aversion) / (1 - aversion) / 0.05
    switch = sparse.kron(rates - 0.05 * np.eye(2), sparse.eye(nodes), format="csr")
    for _ in range(40):
        spent = np.maximum(np.diff(u) / gaps, 1e-12) ** (-1 / aversion)
        rising = np.pad(np.maximum(cash[:, :-1] - spent, 0), ((0, 0), (0, 1)))
        falling = np.pad(np.maximum(spent - cash[:, 1:], 0), ((0, 0), (1, 0))) * (rising == 0)
        up, down = (rising / np.append(gaps, 1)).ravel(), (falling / np.append(1, gaps)).ravel()
        moves = sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1])
        utility = (cash - rising + falling) ** (1 - aversion) / (1 - aversion)
        u = sparse.linalg.spsolve(-(switch + moves).tocsc(), utility.ravel()).reshape(2, -1)
    return u[:, 0]


@pytest.mark.slow
def test_a_saver_at_the_limit_on_debt_stays_there_only_on_the_low_income():
    income, rates = np.array([0.55, 1]), np.array([[-1.1, 1.1], [0.8, -0.8]])
    interest, aversion, limit = 0.04, 3.8, -0.3

    def utility(c):
        return c ** (1 - aversion) / (1 - aversion)

    def generator(t, x, y, z, gamma):
        c = z[:, 0] ** (-1 / aversion)
        return utility(c) + (income + interest * x[0] - c) * z[:, 0] + rates @ y - 0.05 * y

    wall = jp.Neumann(jp.Between(0, low=limit), -((income + interest * limit) ** -aversion))
    problem = jp.Stationary(
        generator, x0=limit, components=2, boundary=wall, guess=lambda x: utility(income + interest * x[0]) / 0.05
    )
    coarse, fine = (saver_by_upwinding(n, income, rates, interest, aversion, limit) for n in (2001, 4001))
    np.testing.assert_allclose(jp.solve(problem).value, 2 * fine - coarse, rtol=1e-4)


def test_a_nash_game_reads_the_other_gradient():
    """Both push one state, and pay its square and that of their own push. By symmetry `3 p² + ρ p = 1`."""

    def generator(t, x, y, z, gamma):
        return gamma[:, 0, 0] / 2 + x @ x - z[:, 0] ** 2 / 4 - z[0, 0] * z[1, 0] / 2 - 0.5 * y

    p = max(np.roots([3, 0.5, -1]))
    assert_solves(jp.Stationary(generator, x0=1.0, components=2), 3 * p, 1e-4)


@pytest.mark.parametrize(
    "d, method, tolerance",
    [(1, None, 1e-5), pytest.param(4, jp.Learned(units=12, paths=8192), 1e-3, marks=pytest.mark.slow)],
)
def test_with_jumps_and_a_date_that_swaps_the_components(d, method, tolerance):
    jumps = jp.Jumps(0.5, lambda t, x, e: jnp.full(d, e[0] / d**0.5))
    swap = jp.Event(0.4, lambda t, x, u: u(x)[::-1])
    problem = jp.Problem(switching, wave, x0=np.zeros(d), horizon=1, components=2, jumps=jumps, events=swap)
    lost = 0.5 * (1 - np.exp(-0.5))
    assert_solves(problem, decayed(0.4, more=lost) @ (decayed(0.6, more=lost) @ SIZES)[::-1], tolerance, method)


def test_a_switching_regulator_under_learned():
    """With no control, `u = p |x|² + c`, and `(p, c)` solves a linear equation."""
    pulls = np.array([-1.0, 0.3])
    problem = jp.Problem(
        lambda *at: switching(*at) + pulls * (at[3] @ at[1]), lambda x: x @ x, x0=np.ones(4), horizon=1, components=2
    )
    p, c = np.split(
        linalg.expm(np.block([[RATES + 2 * np.diag(pulls), 0 * RATES], [4 * np.diag(VARIANCES), RATES]]))
        @ [1, 1, 0, 0],
        2,
    )
    solution = assert_solves(problem, 4 * p + c, 1e-5, jp.Learned(units=8, points=256, paths=4096, iterations=1))
    np.testing.assert_allclose(solution.gradient, 2 * p[:, None] * np.ones(4), rtol=1e-5)


@pytest.mark.parametrize("method", [jp.Tree(), jp.Regression(jp.Polynomial(2))])
def test_a_method_that_cannot_names_one_that_can(method):
    with pytest.raises(ValueError, match=r"`components`. Use `Grid\(\)`"):
        jp.solve(jp.Problem(switching, wave, x0=0, horizon=1, components=2), method, key=KEY)


@pytest.mark.parametrize(
    "generator, options, message",
    [
        (
            lambda t, x, y, z, gamma: gamma[::-1, 0, 0],
            {"components": 2},
            r"Component 0 of `generator` reads gamma\[1\]",
        ),
        (lambda t, x, y, z, gamma: gamma.sum(), {"components": 2}, r"shape \(2,\)"),
        (switching, {}, "pass `components`"),
        (switching, {"components": 2, "boundary": jp.Dirichlet(jp.Between(0, -1), [1, 2, 3])}, "one for each"),
    ],
)
def test_bad_input(generator, options, message):
    with pytest.raises(ValueError, match=message):
        jp.Problem(generator, wave, x0=0, horizon=1, **options)
