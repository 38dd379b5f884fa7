"""Each analysis of a trace, on functions composed at random from `jax.numpy`, against autodiff or differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from jaxpde._problem import Pattern
from jaxpde._tracing.reading import read
from jaxpde._tracing.reductions import with_own_reductions
from jaxpde._tracing.regularity import Regularity
from jaxpde._tracing.unrolled import unrolled
from jaxpde._tracing.walk import rewritten

D = 3
VECTOR, MATRIX = jax.ShapeDtypeStruct((D,), np.float64), jax.ShapeDtypeStruct((D, D), np.float64)
SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
KNOTS = np.array([-1.0, 0.0, 1.0])

# Each maps a vector to a vector, given a number between 0.5 and 1.5.
SMOOTH = [
    lambda v, c: jnp.sin(c * v),
    lambda v, c: jnp.tanh(v - c),
    lambda v, c: c * v[::-1] - jnp.roll(v, 1),
    lambda v, c: jnp.cumsum(v) / (1 + c),
    lambda v, c: jnp.sqrt(c + v**2),
    lambda v, c: jnp.log(c + jnp.exp(v)),
    lambda v, c: v / (c + v @ v),
    lambda v, c: stats.norm.cdf(v, c),
    lambda v, c: jax.nn.softplus(c * v),
    lambda v, c: jax.nn.softmax(c * v),
    lambda v, c: v - special.logsumexp(c * v),
    lambda v, c: v.at[1].add(c * v[0]),
    lambda v, c: jax.jit(jnp.arctan)(c * v),
    lambda v, c: jax.lax.scan(lambda a, b: (jnp.sin(a + b),) * 2, c * v[0], v)[1],
]
KINKED = [
    lambda v, c: jnp.abs(v - c / 3),
    lambda v, c: jnp.sqrt((v - c / 3) ** 2),
    lambda v, c: ((v - c / 3) * (v - c / 3)) ** 0.5,
    lambda v, c: jnp.exp(jnp.log(jnp.square(v - c / 3)) / 2),
    lambda v, c: jnp.arccos(jnp.cos(3 * c * v)),
    lambda v, c: v + jnp.linalg.norm(v[:1] - c / 3),
    lambda v, c: v + jnp.linalg.eigvalsh((v[0] - c / 3) * SWAP)[-1],
    lambda v, c: jnp.hypot(v - c / 3, 0),
    lambda v, c: jnp.fmax(v, c / 3),
    lambda v, c: jnp.clip(v, -c / 3, c / 3),
    lambda v, c: jnp.interp(v, c * KNOTS, KNOTS**2),
    lambda v, c: jnp.sort(c * v),
    lambda v, c: v - c * jnp.median(v),
    lambda v, c: v + c * v.max(),
    lambda v, c: jax.nn.relu(v - c / 3),
    lambda v, c: jax.nn.elu(v, 2 * c),
]
JUMPING = [
    lambda v, c: v + jnp.sign(v - c / 3),
    lambda v, c: v + jnp.floor(2 * c * v),
    lambda v, c: v % c,
    lambda v, c: v + (2 * c * v).astype(int),
    lambda v, c: jnp.where(v > c / 3, v, -1),
    lambda v, c: v + c * jnp.argmax(v),
    lambda v, c: v + jnp.searchsorted(c * KNOTS, v),
    lambda v, c: jnp.arctan2(v, -c),
    lambda v, c: jnp.angle(1j * v - c),
    lambda v, c: jnp.log(1j * v - c).imag,
    lambda v, c: jnp.arctan(c / (v - c / 3)),
    lambda v, c: jnp.arctan(jnp.tan(3 * c * v)),
    lambda v, c: (v - c / 3) / jnp.sqrt((v - c / 3) ** 2),
    lambda v, c: jnp.copysign(c, v),
    lambda v, c: jnp.frexp(c * v + 3)[0],
    lambda v, c: jnp.interp(v, c * KNOTS / 3, KNOTS, left=2.0),
    lambda v, c: jax.lax.cond(v[0] > c / 3, jnp.sin, jnp.cos, v),
    lambda v, c: v + jax.lax.while_loop(lambda a: a < 2, lambda a: a + c / 2, v[0]),
]
# Each maps a matrix to an array, given a source of random integers.
PICKERS = [
    lambda m, r: jnp.diag(m),
    lambda m, r: jnp.diagonal(m, int(r.integers(-1, 2))),
    lambda m, r: m[r.integers(D)],
    lambda m, r: m[r.integers(D, size=2), r.integers(D, size=2)],
    lambda m, r: m.at[r.integers(2 * D, size=4), r.integers(D, size=4)].get(mode="fill", fill_value=0.0),
    lambda m, r: m.at[r.integers(2 * D, size=4), r.integers(D, size=4)].get(mode="fill", fill_value=2.0),
    lambda m, r: m.at[r.integers(2 * D, size=4), r.integers(D, size=4)].get(mode="clip"),
    lambda m, r: jnp.take(m, r.integers(D * D, size=2)),
    lambda m, r: jnp.take_along_axis(m, r.integers(D, size=(D, 1)), 1),
    lambda m, r: jax.lax.dynamic_slice(m, tuple(r.integers(D, size=2)), (1, 2)),
    lambda m, r: jnp.einsum("ij,ij", m, r.integers(2, size=(D, D)) * 1.0),
    lambda m, r: jnp.trace(m),
]
SHUFFLERS = [
    lambda m, r: m.T,
    lambda m, r: m[::-1],
    lambda m, r: jnp.roll(m, 1, int(r.integers(2))),
    lambda m, r: jnp.triu(m, int(r.integers(2))),
    lambda m, r: m * r.integers(2, size=(D, D)),
    lambda m, r: jnp.where(r.integers(2, size=(D, D)), m, float(r.integers(2))),
    lambda m, r: m[r.permutation(D)],
    lambda m, r: m.at[r.integers(D), r.integers(D)].set(1.0),
    lambda m, r: jnp.pad(m, 1)[1:-1, 2:],
    lambda m, r: jnp.concatenate([m[1:], m[:1]]),
]


def composed(links, numbers):
    def function(v):
        for link, c in zip(links, numbers, strict=True):
            v = link(v, float(c))
        return v @ np.array([1.0, -0.7, 0.4])

    return function


def drawn(seed, pool, count=3):
    rng = np.random.default_rng(seed)
    return [pool[i] for i in rng.integers(len(pool), size=count)], rng.uniform(0.5, 1.5, count), rng


def seen_along_lines(function, rng):
    """From how the largest differences shrink with the spacing: a jump's first do not, and a kink's second halve."""
    starts, directions = rng.normal(size=(2, 6, 1, D))
    s = np.linspace(-2, 2, 32001)[:, None]
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(starts / 3 + s * directions))
    for order, level in [(1, Regularity.JUMPS), (2, Regularity.KINKS)]:
        fine, coarse = (np.abs(np.diff(values[:, ::stride], order)).max() for stride in (1, 16))
        if fine > 1e-9 and fine > 4 * coarse / 16**order:
            return level
    return Regularity.SMOOTH


@pytest.mark.parametrize(("level", "pool"), list(zip(Regularity, [SMOOTH, KINKED, JUMPING], strict=True)))
def test_each_link_is_read_as_differences_show_it(level, pool):
    for i, link in enumerate(pool):
        function = composed([link], [0.9])
        assert (read(function, VECTOR).regularity, seen_along_lines(function, np.random.default_rng(i))) == (
            level,
        ) * 2, i


@pytest.mark.parametrize("seed", range(40))
def test_no_function_is_read_as_smoother_than_it_is(seed):
    links, numbers, rng = drawn(seed, 2 * SMOOTH + KINKED + JUMPING * (seed % 2))
    function = composed(links, numbers)
    assert read(function, VECTOR).regularity >= seen_along_lines(function, rng)


@pytest.mark.parametrize("seed", range(20))
def test_every_rewriting_keeps_the_value_and_the_gradient(seed):
    links, numbers, rng = drawn(seed, SMOOTH + KINKED + JUMPING[:-1])
    function, x = composed(links, numbers), rng.normal(size=D)
    reading = read(function, VECTOR)
    forms = [
        function,
        reading,
        pickle.loads(pickle.dumps(reading)),
        rewritten(function, with_own_reductions),
        lambda x: unrolled(lambda *entries: function(jnp.stack(entries)), *x),
    ]
    expected, *found = jax.jit(lambda x: [jnp.append(*jax.value_and_grad(form)(x)) for form in forms])(x)
    np.testing.assert_allclose(found, [expected] * len(found), atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_programs_that_compare_equal_can_stand_in_for_each_other(seed):
    """The same links with other numbers, and then with one link changed."""
    links, numbers, rng = drawn(seed, SMOOTH + KINKED + JUMPING)
    first, x = read(composed(links, numbers), VECTOR), rng.normal(size=D)
    for other in (composed(links, numbers[::-1]), composed([SMOOTH[seed % len(SMOOTH)], *links[1:]], numbers)):
        reading = read(other, VECTOR)
        if reading.program == first.program:
            stand_in = jax.tree.unflatten(jax.tree.structure(first), reading.constants)
            np.testing.assert_allclose(jax.jit(lambda f, x: f(x))(stand_in, x), jax.jit(other)(x), atol=1e-12)
    assert read(composed(links, numbers), VECTOR).program == first.program


@pytest.mark.parametrize("seed", range(60))
def test_no_entry_that_matters_is_left_out(seed):
    def function(matrix):
        rng = np.random.default_rng(seed)
        for i in rng.integers(len(SHUFFLERS), size=seed % 3):
            matrix = SHUFFLERS[i](matrix, rng)
        return jnp.sin(PICKERS[seed % len(PICKERS)](matrix, rng)).sum()

    reading, half = read(function, MATRIX, packing=Pattern.packing), np.random.default_rng(seed).normal(size=(D, D))
    matrix, pattern = half + half.T, reading.packed
    value, slopes = jax.jit(jax.value_and_grad(function))(matrix)
    assert not np.asarray(slopes)[pattern.position < 0].any()
    np.testing.assert_allclose(jax.jit(lambda entries: reading(entries))(pattern.take(matrix)), value, atol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_no_argument_that_matters_is_left_out(seed):
    links, numbers, rng = drawn(seed, SMOOTH + KINKED + JUMPING)
    used, inner = rng.integers(4, size=D), composed(links, numbers)

    def function(*arguments):
        return inner(jnp.stack([arguments[i] for i in used]))

    found = read(function, *[jax.ShapeDtypeStruct((), np.float64)] * 4).depends_on(range(4))
    points = rng.normal(size=(4, 50)) + np.vstack([np.zeros(4), np.eye(4)]).T[:, :, None].transpose(1, 0, 2)
    base, *moved = jax.jit(jax.vmap(lambda point: jax.vmap(function)(*point)))(points)
    assert {i for i in range(4) if (moved[i] != base).any()} <= found <= set(used)
