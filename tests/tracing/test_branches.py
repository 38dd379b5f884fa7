"""A function that ends in maxima and minima comes apart into a main branch, a floor and a ceiling."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxpde._tracing import branches_of

LAST = frozenset([1])


def random_choice(rng, depth):
    """Of a vector that may stand in a floor or a ceiling, and one that may not."""
    k, shift, kind = rng.integers(3), rng.normal(), rng.integers(2) if depth == 0 else rng.integers(2, 9)
    if depth == 0:
        return lambda *vectors: vectors[kind][k] + shift
    f, g, h = (random_choice(rng, rng.integers(depth)) for _ in range(3))
    return [
        lambda a, b: jnp.maximum(f(a, b), g(a, b)),
        lambda a, b: jnp.minimum(f(a, b), g(a, b)),
        lambda a, b: -f(a, b),
        lambda a, b: jnp.max(jnp.array([f(a, b), g(a, b), h(a, b)])),
        lambda a, b: jnp.min(jnp.concatenate([f(a, b)[None], a + shift, jnp.stack([g(a, b)])])),
        lambda a, b: jnp.clip(f(a, b), g(a, b), h(a, b)),
        lambda a, b: f(a, b) + shift * g(a, b),
    ][kind - 2]


def test_the_branches_of_random_functions_make_up_the_whole():
    rng, split = np.random.default_rng(0), 0
    for function in (random_choice(rng, 3) for _ in range(60)):
        a, b, other = map(jnp.asarray, rng.normal(size=(3, 3)))
        found, moved = (branches_of(function, (a, last), LAST) for last in (b, other))
        assert found.whole == pytest.approx(function(a, b))
        assert found[1:] == moved[1:]
        split += found.floor is not None or found.ceiling is not None
    assert split > 20


def test_entries_of_a_system_may_differ_in_their_branches():
    def function(a, b):
        return jnp.array([jnp.maximum(b, a), b, jnp.minimum(b, 2 * a)])

    found = branches_of(function, (1.0, 5.0), LAST)
    np.testing.assert_array_equal(found, [[5, 5, 5], [1, -np.inf, -np.inf], [np.inf, np.inf, 2]])


def test_a_main_branch_may_have_to_read_two_arguments():
    found = branches_of(lambda a, b: jnp.maximum(jnp.maximum(a + b, a), 3 * b), (1.0, 2.0), frozenset([0, 1]))
    assert found == (3, 6, None)
