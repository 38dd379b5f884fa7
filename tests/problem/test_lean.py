"""Generators that read a band of γ or a few forms, against the same generators given the whole matrix."""

import equinox as eqx
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpde as jp
from jaxpde._methods.learned.features import choose_features
from jaxpde._methods.learned.links import Graph, seed_links
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.quadratic import Quadratic
from jaxpde._methods.learned.ridges import Motion, Ridges, Shape
from jaxpde._methods.sampling import Coverage, correct
from jaxpde._problem import Equation, Jet, Pattern, lean, moving
from jaxpde._scheme import Cloud
from jaxpde._support import Stream

D = 16
RNG = np.random.default_rng(0)
SIGMA, LOADS = np.linspace(0.2, 0.4, D), RNG.normal(size=D) / 4


def one_factor(t, x, y, z, gamma):
    s = SIGMA * x
    return 0.4 * s @ gamma @ s + 0.6 * s**2 @ jnp.diag(gamma) + x @ z - y


def two_forms(t, x, y, z, gamma):
    """One form takes variance away. The other is in a block, and its vectors differ."""
    mixed = jnp.sum(LOADS[1:] * (gamma[1:, :-1] @ (t * jnp.sin(x[:-1]))))
    return 2 * jnp.trace(gamma) - jnp.einsum("i,ij,j", SIGMA, gamma, SIGMA) + jnp.tanh(mixed) / 4


def no_diagonal(t, x, y, z, gamma):
    return jnp.maximum(x @ gamma @ x, 2 * x @ gamma @ x)


def equation_of(generator, terminal=jnp.sum, d=D, **more):
    return Equation(jp.Problem(generator, terminal, x0=np.ones(d), horizon=1, **more))


@pytest.mark.parametrize(
    ("generator", "forms"),
    [
        (one_factor, 1),
        (two_forms, 2),
        (lambda t, x, y, z, gamma: z @ gamma @ z, 0),  # Its vectors are not known before the jet is.
        (lambda t, x, y, z, gamma: x @ gamma @ x + gamma[0, 1], 0),
        (lambda t, x, y, z, gamma: x @ jnp.abs(gamma @ x), 0),
        (lambda t, x, y, z, gamma: sum(x**k @ gamma @ x**k for k in range(1, 5)), 0),
    ],
)
def test_forms_are_found(generator, forms):
    found = lean(equation_of(generator))
    assert found.generator.shapes[-1].size == (D + forms if forms else Pattern.full(D).size)


@pytest.mark.parametrize(
    ("generator", "coordinates"),
    [(one_factor, jp.LogCoordinates(np.arange(D) > 3, value=1)), (two_forms, None), (no_diagonal, None)],
)
def test_forms_give_the_same_generator_and_covariance(generator, coordinates):
    @eqx.filter_jit
    def compare(whole, t, x, y, z, matrix):
        few, entries = lean(whole), whole.pattern.take(matrix)
        pairs = few.pairs(t, x)
        value, slope = few.linearise(
            t, x, Jet(y, z, jnp.append(jnp.diag(matrix), jax.vmap(lambda p: p[0] @ matrix @ p[1])(pairs)))
        )
        root = jax.vmap(few.shock, (None, None, 0))(slope.gamma, pairs, jnp.eye(D))
        expected, slopes = whole.linearise(t, x, Jet(y, z, entries))
        covariance = 2 * whole.pattern.coefficient(slopes.gamma)
        found = value, slope.y, slope.z, root.T @ root, few.variance(slope.gamma, pairs)
        return found, (expected, slopes.y, slopes.z, covariance, jnp.diag(covariance))

    equation, (x, z, *matrix) = equation_of(generator, coordinates=coordinates), RNG.normal(size=(D + 2, D)) / 3
    point = map(jnp.asarray, (0.7, x, 0.3, z, matrix + np.transpose(matrix)))
    for found, expected in zip(*compare(moving(equation, jnp.array(LOADS)), *point), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("correlation", [0.2, -0.5])
def test_a_ring_gets_its_covariance_with_no_matrix(correlation):
    d, axes = 32, np.arange(32)
    sigma = np.linspace(0.1, 2, d)

    def generator(t, x, y, z, gamma):
        return sigma**2 @ jnp.diag(gamma) / 2 + correlation * (sigma * np.roll(sigma, 1)) @ gamma[axes, axes - 1]

    whole = equation_of(generator, d=d)
    slope = whole.linearise(0, whole.x0, Jet(0.0, whole.x0, jnp.zeros(2 * d)))[1].gamma
    shocks = jax.vmap(lambda noise: lean(whole).shock(slope, None, noise))
    root = jax.jit(shocks)(jnp.eye(d)) / sigma
    expected = np.eye(d) + correlation * (np.roll(np.eye(d), 1, 0) + np.roll(np.eye(d), -1, 0))
    np.testing.assert_allclose(root.T @ root, expected, atol=2e-3)
    assert f"{d},{d}]" not in str(jax.make_jaxpr(shocks)(jnp.ones((3, d))))


def test_the_forward_pass_and_its_derivative_in_a_form():
    def problem(loading):
        def generator(t, x, y, z, gamma):
            return (jnp.trace(gamma) + (loading * SIGMA) @ gamma @ (loading * SIGMA)) / 2

        return jp.Problem(generator, lambda x: x.mean() ** 2, x0=np.zeros(D), horizon=1)

    def value(loading):
        """The model leaves out time and has nine tenths of g, so the paths must make up the rest."""
        task = helpers.task_of(problem(loading), jp.Learned())
        matrix = jnp.pad(jnp.full((D, D), 1.8 / D**2), (1, 0))
        part = Quadratic(jnp.stack([matrix] * 4), jnp.zeros(D), jnp.ones(D))
        model = Model((part,), (None,), Coverage(task.cloud, 1), steady=False)
        return correct(task.for_model(), model, True, 2**14, 8).value

    found, slope = helpers.quick_jit(lambda loading: jax.jvp(value, (loading,), (1.0,)))(2.0)
    np.testing.assert_allclose(found, 1 / D + 4 * SIGMA.mean() ** 2, rtol=5e-3)
    np.testing.assert_allclose(slope, 0.9 * 4 * SIGMA.mean() ** 2, rtol=1e-6)
    assert jax.eval_shape(lambda loading: jp.solve(problem(loading), key=helpers.KEY).value, 2.0).shape == ()


@pytest.mark.parametrize("kind", ["quadratic", "ridges", "links"])
def test_each_part_gives_its_forms_and_their_jacobian(kind):
    equation = equation_of(two_forms, lambda x: jnp.sin(jnp.cos(x).sum()) + jnp.sum(jnp.diff(x) ** 4))
    cloud, stream, normal = Cloud(jnp.zeros((2, D)), jnp.ones((2, D)) / 4), Stream.from_key(None), RNG.normal
    x, tau = jnp.array(normal(size=(5, D))), jnp.array(0.6)

    def part():
        if kind == "quadratic":
            history = normal(size=(4, D + 1, D + 1))
            return Quadratic(jnp.array(history + history.transpose(0, 2, 1)), x[0], cloud.scale)
        if kind == "links":
            found = seed_links(equation, Graph.of(equation), cloud, tau, 4, stream)
            return found.with_parameters(jax.tree.map(lambda a: a + normal(size=a.shape) / 3, found.parameters))
        features = choose_features(equation, cloud, jnp.ones(5), x, x, stream)[0]
        f = len(features.values(tau[None], x))
        shapes = Shape([4, f], [4], [4], [f + 1]), Motion([4], [4], [4], [3, 4], [3, f + 1])
        return Ridges(*(type(s)(*(jnp.array(normal(size=n) / 3) for n in s)) for s in shapes), features, (1, 2))

    @jax.jit
    def compare():
        built, pattern = part(), lean(equation).pattern_at(tau, x)
        hessians = jax.vmap(jax.hessian(lambda x: built.values(tau, x[None])[0]))(x)
        forms = jnp.einsum("nki,nij,nkj->nk", pattern.pairs[:, :, 0], hessians, pattern.pairs[:, :, 1])
        pairs = [(built.jets(tau, x, pattern)[0].gamma, jnp.hstack([jnp.diagonal(hessians, axis1=1, axis2=2), forms]))]
        if kind != "quadratic":
            sites, slope = built.sites(jnp.full(5, tau), x, pattern), Jet(0 * x[:, 0], 0 * x, normal(size=(5, D + 2)))

            def operator(parameters):
                return jnp.sum(built.with_parameters(parameters).jets_at(sites, pattern)[0].gamma * slope.gamma)

            jacobian = built.jacobian(sites, slope, slope.y, pattern)
            by_weights = jax.grad(operator)(built.parameters)[0].weights
            pairs.append((jacobian[0].weights.sum(axis=-1) * built.height, by_weights))
        return pairs

    for found, expected in compare():
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
