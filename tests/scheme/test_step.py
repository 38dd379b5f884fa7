"""The law of ξ, the kernels and the sampled moments, against enumeration."""

import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpde as jp
from jaxpde._methods.sampling import sample_moments
from jaxpde._problem import Pattern
from jaxpde._support import Stream

SIGMAS = {
    "diagonal": np.diag([0.5, 1.0, 2.0]),
    "full": np.array([[1, 0.3, 0], [-0.4, 0.8, 0.2], [0.1, 0.5, 1.5]]),
}


def local_for(p, sigma0):
    diagonal = np.array_equal(sigma0, np.diag(np.diag(sigma0)))
    return jp.Scheme(p, np.diag(sigma0) if diagonal else sigma0).at(0.0, jnp.zeros(3))


@pytest.mark.parametrize("shape", SIGMAS)
@pytest.mark.parametrize("p", [0.05, 1 / 3, 0.7])
def test_kernels_recover_a_quadratic_over_all_outcomes(shape, p, dtype):
    sigma0, h, pattern = SIGMAS[shape], 0.1, Pattern.full(3)
    slope, hessian = np.array([1.0, -2, 0.5]), np.array([[2.0, 1, -1], [1, -3, 0.5], [-1, 0.5, 1]])
    xis, probabilities = helpers.outcomes(3, p)
    local, moves = local_for(p, sigma0), np.sqrt(h) * xis @ sigma0.T
    kernels = jax.vmap(lambda xi: local.kernels(jnp.asarray(h), xi, pattern))(jnp.asarray(xis))
    weighted = probabilities * (0.7 + moves @ slope + np.sum(moves @ hessian * moves, axis=1) / 2)
    y, z, gamma, trace = (np.tensordot(weighted, kernel, 1) for kernel in kernels)

    tolerance = {"float32": 1e-4, "float64": 1e-11}[dtype]
    assert kernels.gamma.dtype == dtype
    np.testing.assert_allclose(z, slope, atol=tolerance)
    np.testing.assert_allclose(gamma, pattern.take(hessian), atol=tolerance)
    np.testing.assert_allclose(trace, np.sum(sigma0 @ sigma0.T * hessian), atol=tolerance)
    np.testing.assert_allclose(y, 0.7 + h * trace / 2, atol=tolerance)
    expected = [pattern.take(helpers.kernels(xi, p, sigma0, h)[1]) for xi in xis]
    np.testing.assert_allclose(kernels.gamma, expected, atol=100 * tolerance)


def test_xi_has_the_trinomial_law(dtype):
    count, p = 400_000, 0.08
    xi = np.asarray(local_for(p, SIGMAS["diagonal"]).xi(Stream.from_key(helpers.KEY).bits(count)))
    values, counts = np.unique(xi, return_counts=True)
    np.testing.assert_allclose(values, np.array([-1, 0, 1]) / np.sqrt(p), rtol=1e-6)
    assert stats.chisquare(counts, count * np.array([p / 2, 1 - p, p / 2])).pvalue > 1e-3


def test_streams_are_normal_and_unrelated():
    root, count = Stream.from_key(helpers.KEY), 200_000
    streams = [
        root,
        root.child(0),
        root.child(1),
        root.child(0).child(1),
        root.child(1).child(0),
        root.child(-1),
    ]
    draws = np.array([s.normal(float, count) for s in [*streams, Stream.from_key(jax.random.key(1))]])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    series = np.concatenate([draws, draws**2, np.roll(draws, 1, axis=1)])
    assert np.abs(np.corrcoef(series) - np.eye(len(series))).max() < 5 / np.sqrt(count)


@pytest.mark.parametrize("shape", SIGMAS)
@pytest.mark.parametrize("axial", [False, True, lambda x, reach: jnp.stack([reach**3, -(reach**2)])])
def test_sampled_moments_are_unbiased_even_with_a_wrong_guide(shape, axial):
    sigma0, p, h, count, pattern = SIGMAS[shape], 0.2, 0.05, 20_000, Pattern(3, ((0, 2),))
    x = jnp.broadcast_to(jnp.array([0.3, -0.2, 0.1]), (count, 3))

    def phi(x):
        return jnp.sin(x @ jnp.array([1.0, 2, -1])) + jnp.abs(x[..., 0] - 0.2)

    def guide(x):
        return jnp.sin(x @ jnp.array([1.2, 1.7, -1]))

    @jax.jit
    def sample(bits):
        local = jax.vmap(lambda _: local_for(p, sigma0))(x)
        jets = lambda x, pattern: jax.vmap(lambda x: pattern.jet(guide, x))(x)  # noqa: E731
        return sample_moments(local, phi, guide, jets, x, jnp.asarray(h), bits, pattern, axial)

    found = sample(Stream.from_key(helpers.KEY).bits(count, 2, 3))
    y, z, gamma = helpers.moments(
        np.asarray(phi(x[0] + np.sqrt(h) * helpers.outcomes(3, p)[0] @ sigma0.T)), p, sigma0, h
    )
    for samples, exact in zip(found, (y, z, pattern.take(gamma), np.sum(sigma0 @ sigma0.T * gamma)), strict=True):
        assert (np.abs(samples.mean(axis=0) - exact) < 4 * samples.std(axis=0) / np.sqrt(count) + 1e-12).all()
