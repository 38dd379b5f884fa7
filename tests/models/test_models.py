"""The builders' generators, against hand-written ones and brute force. No solve runs here."""

import itertools

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpde as jp
from jaxpde import gallery, models
from jaxpde._problem import Equation
from jaxpde.gallery._paper import matrix_bounds


def points(d, count=40, positive=False):
    rng = np.random.default_rng(0)
    (t, y), (x, z), gamma = rng.uniform(size=(2, count)), rng.normal(size=(2, count, d)), rng.normal(size=(count, d, d))
    return t, np.exp(x / 4) if positive else x, y, z, gamma + gamma.transpose(0, 2, 1)


def values(problem, at):
    return np.asarray(jax.jit(jax.vmap(lambda *point: problem.generator(*point)))(*at))


def assert_same_generator(built, name, source=0.0):
    at = points(built.dimension)
    np.testing.assert_allclose(values(built, at) + source, values(gallery.load(name).problem, at), atol=1e-9)


@pytest.mark.parametrize("first", ["maximiser", "minimiser"])
def test_example_4_as_a_game(first):
    box = models.Box(0, 1, separable=True)
    built = models.game(
        drift=0,
        diffusion=lambda t, x, a, b: jnp.sqrt(1 + a + b),
        reward=lambda t, x, a, b: (b**2 - a**2) / 4,
        terminal=helpers.wave,
        maximiser=box,
        minimiser=box,
        first=first,
        x0=np.zeros(12),
        horizon=0.2,
    )
    assert_same_generator(built, "example-6.4")
    assert not Equation(built).pattern.cross


def test_example_5_as_an_fbsde():
    def sigma(t, x, y):
        return 1 + jnp.sin(x.mean() + y) / 3

    def driver(t, x, y, z):
        s, c, size = jnp.sin(t + x.sum()), jnp.cos(t + x.sum()), sigma(t, x, y)
        return 6 * s * size**2 - z.mean() / size - 12 * c * jnp.cos(y + size * c)

    built = models.fbsde(lambda t, x, y, z: jnp.cos(y + z), sigma, driver, helpers.wave, x0=np.zeros(12), horizon=0.2)
    assert_same_generator(built, "example-6.5")


def test_example_7_as_a_g_expectation():
    built = models.g_expectation(helpers.wave, covariance=matrix_bounds(), x0=np.zeros(10), horizon=0.5)
    t, x, y, z, gamma = points(10)
    source = values(gallery.load("example-6.7").problem, (t, x, y, z, 0 * gamma))
    assert_same_generator(built, "example-6.7", source)


def test_the_order_of_play_matters_in_matching_pennies():
    def value(first):
        coins = models.Finite([-1, 1])
        sides = {"maximiser": coins, "minimiser": coins, "first": first}
        built = models.game(0, 0, helpers.wave, reward=lambda t, x, a, b: a * b + a / 4, x0=0, horizon=1, **sides)
        return values(built, points(1, 1))[0]

    assert (value("maximiser"), value("minimiser")) == (-0.75, 0.75)


@pytest.mark.parametrize("sense", ["max", "min"])
def test_separable_controls_match_all_combinations(sense):
    def build(controls):
        return models.control(
            lambda t, x, a: a * x,
            lambda t, x, a: 1 + a / 2,
            helpers.wave,
            reward=lambda t, x, a: x[0] - jnp.sum(a**2),
            discount=0.3,
            controls=controls,
            sense=sense,
            x0=np.zeros(4),
            horizon=1,
        )

    every = build(models.Finite(list(itertools.product([-1, 0, 2], repeat=4))))
    np.testing.assert_allclose(
        values(build(models.Finite([-1, 0, 2], separable=True)), points(4)), values(every, points(4))
    )


def test_a_hundred_separable_controls_read_only_the_diagonal():
    controls = models.Finite([0.1, 0.2], separable=True)
    built = models.control(0, lambda t, x, a: a, helpers.wave, controls=controls, x0=np.zeros(100), horizon=1)
    own = np.diagonal(points(100)[4], axis1=1, axis2=2)
    np.testing.assert_allclose(values(built, points(100)), np.maximum(0.01 * own, 0.04 * own).sum(axis=1) / 2)
    assert not Equation(built).pattern.cross


@pytest.mark.parametrize("m", [1, 3])
def test_a_box_against_scipy_with_envelope_derivatives(m):
    mixing = np.eye(m) + 0.6

    def build(cost, high):
        return models.control(
            lambda t, x, a: mixing @ a,
            1.0,
            helpers.wave,
            reward=lambda t, x, a: -cost * jnp.cosh(mixing @ a).sum() - a @ a / 4,
            controls=models.Box(-np.ones(m), high),
            x0=np.zeros(m),
            horizon=1,
        )

    def best(z, cost, high):
        def loss(a):
            return cost * np.cosh(mixing @ a).sum() + a @ a / 4 - z @ mixing @ a

        return -optimize.minimize(loss, np.zeros(m), bounds=[(-1, high)] * m, tol=1e-14).fun

    t, x, y, z, gamma = points(m, 12)
    at, parameters = (t, x, y, 2 * z, 0 * gamma), np.array([0.7, 0.4])

    def total(parameters):
        found = jax.vmap(build(*parameters).generator)(*at)
        return found.sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(parameters)
    np.testing.assert_allclose(found, [best(row, *parameters) for row in at[3]], atol=1e-7)
    steps = 1e-4 * np.eye(2)
    differences = [sum(best(row, *parameters + e) - best(row, *parameters - e) for row in at[3]) / 2e-4 for e in steps]
    np.testing.assert_allclose(gradient, differences, rtol=1e-3)


@pytest.mark.parametrize(("d", "correlation"), [(2, (-0.5, 0.3)), (2, -0.6), (3, -0.4), (3, None), (4, 0.2)])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_worst_volatility_against_a_grid(d, correlation, sign):
    market = {"volatility": (0.1, 0.3), "correlation": correlation, "rate": 0.05, "dividends": 0.02}
    bound = "upper" if sign > 0 else "lower"
    built = models.uncertain_volatility(jnp.sum, spot=np.ones(d), horizon=1, bound=bound, **market)
    _, x, y, z, gamma = at = points(d, positive=True)
    grid = np.array(list(itertools.product(np.linspace(0.1, 0.3, 21 if d < 4 else 11), repeat=d)))
    forms = [np.where(np.eye(d), 1, rho) * gamma * x[:, None] * x[:, :, None] for rho in np.ravel(correlation or 0)]
    best = np.max([sign * np.einsum("ki,nij,kj->kn", grid, form, grid, optimize=True) for form in forms], axis=(0, 1))
    gains = sign * (values(built, at) - 0.03 * (x * z).sum(axis=1) + 0.05 * y) - best / 2
    assert gains.max() < 2e-4 and gains.min() > -1e-9
    local = jax.vmap(lambda *point: built.generator.dynamics(*point).generator(*point[2:]))
    np.testing.assert_allclose(jax.jit(local)(*at), values(built, at), atol=1e-12)


@pytest.mark.parametrize("gamma", [np.zeros((3, 3)), np.eye(3), np.ones((3, 3))])
def test_no_nan_at_repeated_eigenvalues(gamma):
    def value(high, gamma):
        built = models.g_expectation(
            helpers.wave, covariance=(jnp.eye(3), high * jnp.eye(3)), x0=np.zeros(3), horizon=1
        )
        return built.generator(0.0, jnp.zeros(3), 0.0, jnp.zeros(3), gamma)

    by_high, by_gamma = jax.grad(value, (0, 1))(2.0, gamma)
    np.testing.assert_allclose(by_high, np.trace(gamma) / 2, atol=1e-12)
    assert np.isfinite(by_gamma).all()


def test_a_changed_global_in_a_coefficient_is_noticed():
    settings = {"sigma": 1.0}
    problem = models.fbsde(0, lambda t, x, y: settings["sigma"], 0, helpers.wave, x0=0, horizon=1)
    for settings["sigma"] in (1.0, 2.0):
        np.testing.assert_allclose(jp.solve(problem, steps=32).value, np.exp(-(settings["sigma"] ** 2) / 2), atol=1e-4)


def market(**changes):
    return models.uncertain_volatility(jnp.sum, **{"spot": [1, 2, 3], "horizon": 1, "volatility": (0.1, 0.2)} | changes)


def controlled(drift=0, diffusion=1, controls=None, **more):
    controls = controls or models.Box(0, 1)
    return models.control(drift, diffusion, helpers.wave, controls=controls, x0=np.zeros(3), horizon=1, **more)


SEPARABLE = models.Box(0, 1, separable=True)
INDEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: market(volatility=(0.3, 0.2)), "wrong order"),
        (lambda: market(volatility=(-0.1, 0.2)), "negative"),
        (lambda: market(volatility=(np.zeros(2), 0.2)), "shape"),
        (lambda: market(volatility=None), "either"),
        (lambda: market(correlation=INDEFINITE), "positive semi-definite"),
        (lambda: market(correlation=2 * np.eye(3)), "ones on its diagonal"),
        (lambda: market(correlation=(0, 0.5)), "two assets"),
        (lambda: market(spot=[1, 2], correlation=(0, 1.5)), "between -1 and 1"),
        (lambda: market(volatility=None, covariance=(2 * np.eye(3), np.eye(3))), "wrong order"),
        (lambda: market(spot=[1, 0, 3]), "must be positive"),
        (lambda: market(bound="bid"), "'upper' or 'lower'"),
        (lambda: models.Box(1, 0), "wrong order"),
        (lambda: models.Box(0, np.inf), "finite"),
        (lambda: models.Finite([]), "empty"),
        (lambda: controlled(drift=np.zeros(2)), "`drift` must"),
        (lambda: controlled(diffusion=np.zeros((2, 3))), "`diffusion` must"),
        (lambda: controlled(sense="sup"), "'max' or 'min'"),
        (lambda: controlled(diffusion=np.eye(3), controls=SEPARABLE), "diagonal"),
        (lambda: controlled(drift=lambda t, x, a: a[::-1] * a.sum(), controls=SEPARABLE), "do not separate"),
        (lambda: controlled(reward=lambda t, x, a: a.sum() ** 2, controls=SEPARABLE), "do not separate"),
        (lambda: controlled(discount=lambda t, x, a: a[0], controls=SEPARABLE), "do not separate"),
        (
            lambda: models.fbsde(np.zeros(2), np.ones((3, 2)), 0, helpers.wave, x0=np.zeros(3), horizon=1),
            "`drift` must",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
