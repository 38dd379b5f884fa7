"""The gallery's references, checked without the solver."""

import math

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxpde import gallery
from jaxpde.gallery._paper import matrix_bounds

CLOSED_FORMS = [f"example-6.{k}" for k in ("1", "1-var4", "1-var6", "1-degenerate", 2, 3, 5, 6, 7, 8)]


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_wave_solves_each_example(name):
    entry = gallery.load(name)
    problem, d = entry.problem, entry.problem.dimension
    w = 1 / np.arange(1, 11) if name == "example-6.7" else np.ones(d)
    rng = np.random.default_rng(0)
    t, x = rng.uniform(size=20), rng.normal(size=(20, d))
    s, c = np.sin(t + x @ w), np.cos(t + x @ w)
    values = jax.jit(jax.vmap(problem.generator))(t, x, s, np.outer(c, w), -s[:, None, None] * np.outer(w, w))
    np.testing.assert_allclose(values, -c, atol=1e-10)
    np.testing.assert_allclose(problem.terminal(x[0]), np.sin(problem.horizon + x[0] @ w))
    np.testing.assert_allclose(entry.reference, np.sin(problem.x0 @ w))


def test_example_7_has_the_figures_that_the_paper_prints():
    lower, upper = matrix_bounds()
    # The paper's 0.001634 is from matrices that it prints to two decimals, which moves it by up to 0.1.
    assert 0 < np.linalg.eigvalsh(upper - lower)[0] < 0.1
    np.testing.assert_allclose(
        [upper[9, 7], lower[0, 8], np.trace(upper), np.trace(lower)], [-1.78, 0.84, 21.55, 11.63]
    )
    np.testing.assert_allclose(gallery.load("example-6.7").reference, -0.99966, atol=1e-5)


def test_example_4_is_the_value_of_its_game():
    generator = gallery.load("example-6.4").problem.generator
    q, u, v = np.linspace(-2, 2.4, 12), np.linspace(0, 1, 101)[:, None, None], np.linspace(0, 1, 101)[:, None]
    game = ((1 + u + v) * q / 2 - u**2 / 4 + v**2 / 4).min(axis=1).max(axis=0).sum()
    np.testing.assert_allclose(generator(0, q, 0, q, jnp.diag(q)), game, atol=1e-10)


@pytest.mark.parametrize("strength", [1, 10])
def test_quadratic_control_by_quadrature(strength):
    def integrand(square):
        return ((1 + 2 * square) / 200) ** -strength * stats.chi2.pdf(square, 100)

    reference = math.log(100) - math.log(integrate.quad(integrand, 5, 400)[0]) / strength
    np.testing.assert_allclose(gallery.load(f"quadratic-control-{strength}").reference, reference, atol=1e-6)


def test_the_heston_call_by_its_fourier_integral():
    reference = helpers.heston_call(1.5, 0.04, 0.3, -0.9, 0.04)
    np.testing.assert_allclose(gallery.load("heston-call").reference, reference, atol=1e-7)


@pytest.mark.parametrize("name, printed", [("barrier-call-10", 3.294087), ("merton-jumps-10", 3.149026)])
def test_contracts_have_their_published_prices(name, printed):
    assert abs(gallery.load(name).reference - printed) < 1e-6


def test_every_name_loads():
    assert all(gallery.describe(name) and math.isfinite(gallery.load(name).reference) for name in gallery.names())
