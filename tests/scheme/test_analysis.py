"""`analyse`, against the paper's constants and against the scheme's step written out in full."""

import equinox as eqx
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import toeplitz

import jaxpde as jp
from jaxpde import gallery


def test_example_3_has_the_papers_constants():
    entry = gallery.load("example-6.3")
    analysis = jp.analyse(entry.problem, entry.scheme)
    np.testing.assert_allclose(
        [analysis.theta, analysis.Lambda, analysis.alpha_min, analysis.alpha_max], [0, 2, 0.5, 1]
    )
    np.testing.assert_allclose(analysis.p_range, [0, 1 / 11])
    # c_p² = 2 + 2p here, and |σ0⁻¹|² = 12.
    np.testing.assert_allclose(analysis.lambda_p, (24 / 13 * 28 / 13 - 48 / 13) * np.sqrt(0.5 / 28 / 12))
    assert abs(analysis.margin) < 1e-12 and analysis.monotone and not analysis.degenerate


def test_example_5_over_the_whole_range_of_its_volatility():
    entry = gallery.load("example-6.5")
    analysis = jp.analyse(entry.problem, entry.scheme, region=jp.Region(y=(-np.pi, np.pi)))
    np.testing.assert_allclose(analysis.Lambda, 4, rtol=1e-3)


def test_example_2_has_its_theta_at_each_point_and_the_papers_formula_bounds_it():
    entry = gallery.load("example-6.2")
    for t, last in [(0.0, 5.0), (0.05, 3.9), (0.1, 2.2)]:
        x = np.array([2, 3, 4, last])
        analysis = jp.analyse(entry.problem, entry.scheme, region=jp.Region(t=t, x=x))
        s, c = np.sin(t + x.sum()), np.cos(t + x.sum())
        least = np.linalg.eigvalsh(toeplitz([1, 2 * s / 27, s * c / 27, s * c / 27]))[0]
        np.testing.assert_allclose(analysis.theta, 1 / least - 1, rtol=1e-8)
        assert analysis.theta <= 2 * abs(s) / (9 - 2 * abs(s))
        assert analysis.monotone


def test_the_gaussian_scheme_is_not_monotone_on_example_1_but_the_recommended_one_is():
    problem = gallery.load("example-6.1").problem
    for sigma0 in (0.8, 1.0, 1.2, 1.5):
        assert not jp.analyse(problem, jp.GaussianScheme(sigma0)).monotone
    assert jp.analyse(problem).monotone


def test_the_gaussian_margin_is_the_least_weight():
    def generator(t, x, y, z, gamma):
        return 0.7 * gamma[0, 0] + 0.9 * z[0] - y

    analysis = jp.analyse(jp.Problem(generator, helpers.wave, x0=0, horizon=1), jp.GaussianScheme(1), steps=10)
    xi = np.linspace(-10, 10, 200_001)
    np.testing.assert_allclose(analysis.margin, np.min(0.9 + 0.9 * np.sqrt(0.1) * xi + 0.2 * (xi**2 - 1)), atol=1e-8)


class Largest(eqx.Module):
    """The largest of several linear generators."""

    diffusions: jax.Array
    drifts: jax.Array
    rates: jax.Array

    def __call__(self, t, x, y, z, gamma):
        diffusion = (
            self.diffusions @ jnp.diag(gamma) if self.diffusions.ndim == 2 else jnp.sum(self.diffusions * gamma, (1, 2))
        )
        return jnp.max(diffusion + self.drifts @ z + self.rates * y)


def random_case(seed, d, cross):
    rng = np.random.default_rng(seed)
    sigma0 = np.diag(rng.uniform(0.5, 2, d)) + cross * 0.3 * rng.normal(size=(d, d))
    off = cross * 0.06 / d * rng.normal(size=(2, d, d))
    whitened = rng.uniform(0.45, 0.5 + 1.5 / d, (2, d, 1)) * np.eye(d) + off + off.transpose(0, 2, 1)
    diffusions = sigma0 @ whitened @ sigma0.T
    parts = (
        diffusions if cross else np.diagonal(diffusions, axis1=1, axis2=2),
        rng.normal(size=(2, d)) / d,
        rng.normal(size=2),
    )
    generator = Largest(*map(jnp.asarray, parts))
    p = rng.uniform(0.1, 0.45)
    problem = jp.Problem(generator, helpers.wave, x0=np.zeros(d), horizon=1)
    analysis = jp.analyse(problem, jp.Scheme(p, sigma0 if cross else np.diag(sigma0)), steps=50)
    return rng, generator, p, sigma0, analysis


@pytest.mark.parametrize("cross", [False, True])
def test_monotone_means_ordered_and_a_negative_margin_has_a_counter_example(cross):
    verdicts, h, x = [], 1 / 50, np.zeros(3)
    for seed in range(24):
        rng, generator, p, sigma0, analysis = random_case(seed, 3, cross)
        verdicts.append(bool(analysis.monotone))

        def step(values, generator=generator, p=p, sigma0=sigma0):
            return helpers.step(generator, 0.0, x, values, p, sigma0, h)

        if analysis.monotone:
            for _ in range(20):
                phi = rng.normal(size=27)
                assert step(phi) <= step(phi + rng.exponential(size=27) * (rng.uniform(size=27) < 0.1)) + 1e-12
        else:
            # The quadratic whose D0, D1 and D2 are the witness. Raising it at one outcome must lower the step.
            witness = analysis.witness
            xis, probabilities = helpers.outcomes(3, p)
            moves = np.sqrt(h) * xis @ sigma0.T
            bend = np.sum(moves @ witness.gamma * moves, axis=1) / 2
            phi = np.asarray(witness.y + moves @ witness.z + bend - probabilities @ bend)
            size = 1e-7 * (1 + np.abs(phi).max())
            weights = np.array([step(phi + size * bump) - step(phi) for bump in np.eye(27)]) / (size * probabilities)
            assert weights.min() < 0
            np.testing.assert_allclose(weights.min(), analysis.margin, atol=1e-4)
    assert 4 <= sum(verdicts) <= 20


def test_the_bound_in_high_dimensions_is_safe():
    for seed in range(3):
        _, generator, p, sigma0, analysis = random_case(seed, 7, True)
        k1, k2 = map(
            np.array,
            zip(*(helpers.kernels(xi, p, sigma0, 0.02) for xi in helpers.outcomes(7, p)[0]), strict=True),
        )
        excess = np.asarray(generator.diffusions) - sigma0 @ sigma0.T / 2
        least = np.min(1 + 0.02 * (generator.rates + k1 @ generator.drifts.T + np.einsum("nij,aij->na", k2, excess)))
        assert least - 1.5 < analysis.margin <= least + 1e-12


def test_h_max_is_where_the_margin_vanishes(dtype):
    def generator(t, x, y, z, gamma):
        return gamma[0, 0] / 2 + 10 * z[0]

    analysis = jp.analyse(jp.Problem(generator, helpers.wave, x0=0, horizon=1), jp.Scheme(0.25, 1), steps=100)
    # The least weight is 1 - 10 √(h / p).
    np.testing.assert_allclose([analysis.margin, analysis.h_max], [-1, 0.0025], rtol=1e-4)
    assert not analysis.monotone and analysis.margin.dtype == dtype


def test_probes_find_both_sides_of_a_kink_when_g_has_no_curvature():
    problem = jp.Problem(helpers.Uncertain(jnp.array(1.0), jnp.array(3.0)), lambda x: 0, x0=[0, 0], horizon=1)
    np.testing.assert_allclose(jp.analyse(problem, jp.Scheme(0.1, 1)).Lambda, 9)


def test_merton_is_not_condemned_for_its_singularity():
    problem = jp.Problem(lambda t, x, y, z, g: -0.18 * z**2 / g, lambda x: -jnp.exp(-x / 2), x0=1, horizon=1)
    analysis = jp.analyse(problem)
    assert analysis.monotone
    np.testing.assert_allclose(analysis.Lambda, 1)


def test_the_recommended_scheme_finds_a_rotated_frame():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    inner = helpers.Uncertain(jnp.linspace(0.1, 0.8, 8), jnp.linspace(0.2, 1.0, 8))
    problem = jp.Problem(
        lambda t, x, y, z, g: inner(t, x, y, z, turn @ g @ turn.T), helpers.wave, x0=np.zeros(8), horizon=1
    )
    analysis = jp.analyse(problem)
    assert analysis.theta < 1e-3 and analysis.monotone
