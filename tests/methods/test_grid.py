"""`Grid` with no settings, on one small case of each kind that it must handle.

Coefficients are arrays in modules, so that many cases share one compiled solve.
"""

import math

import equinox as eqx
import helpers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxpde as jp
from jaxpde._methods.grid import derivatives


def padded(coefficients, size=5):
    return np.pad(np.array(coefficients, float, ndmin=1), (0, size - np.size(coefficients)))


def polynomial(coefficients, s):
    return sum(c * s**k for k, c in enumerate(coefficients))


class Linear(eqx.Module):
    """Polynomials in x, with the constant first."""

    diffusion: jax.Array = eqx.field(converter=padded)
    drift: jax.Array = eqx.field(converter=padded, default=0)
    growth: jax.Array = eqx.field(converter=padded, default=0)

    def __call__(self, t, x, y, z, gamma):
        a, b, c = (polynomial(coefficients, x[0]) for coefficients in (self.diffusion, self.drift, self.growth))
        return a * gamma[0, 0] + b * z[0] + c * y


class Nonlinear(eqx.Module):
    """Polynomials in y for the diffusion and the reaction, and one in z."""

    diffusion: jax.Array = eqx.field(converter=padded, default=0)
    hamiltonian: jax.Array = eqx.field(converter=padded, default=0)
    reaction: jax.Array = eqx.field(converter=padded, default=0)

    def __call__(self, t, x, y, z, gamma):
        rest = polynomial(self.hamiltonian, z[0]) + polynomial(self.reaction, y)
        return polynomial(self.diffusion, y) * gamma[0, 0] + rest


SHAPES = {
    "one": jnp.ones_like,
    "square": jnp.square,
    "cos": jnp.cos,
    "call": lambda s: jnp.maximum(s, 0),
    "digital": lambda s: 1.0 * (s > 0),
    "bell": lambda s: jnp.exp(-(s**2) / 2),
    "log": jnp.log,
    "abs": jnp.abs,
    "wells": lambda s: (s**2 - 1) ** 2,
    "cap": lambda s: jnp.maximum(1 - s**2, 0),
    "sigmoid": jax.nn.sigmoid,
}


class Payoff(eqx.Module):
    """`height · shape((x - centre) / width)`."""

    shape: jax.Array = eqx.field(converter=lambda name: np.array(list(SHAPES).index(name)))
    centre: jax.Array = eqx.field(converter=np.float64, default=0)
    width: jax.Array = eqx.field(converter=np.float64, default=1)
    height: jax.Array = eqx.field(converter=np.float64, default=1)

    def __call__(self, x):
        s = (x[0] - self.centre) / self.width
        return self.height * jnp.stack([shape(s) for shape in SHAPES.values()])[self.shape]


def solve(generator, terminal, x0, horizon, **options):
    return jp.solve(jp.Problem(generator, terminal, x0=x0, horizon=horizon), **options)


def check(solution, reference, accuracy=1e-5, uncertainty=0.0):
    assert solution.method == "Grid"
    assert abs(solution.value - reference) <= min(solution.error, accuracy * abs(reference)) + uncertainty
    assert solution.error <= 10 * accuracy * abs(reference)


def stationary_density(x):
    """In the double well `x⁴/4 - x²/2`, with a diffusion of 1/2."""

    def weight(s):
        return math.exp(s**2 - s**4 / 2)

    return weight(x) / integrate.quad(weight, -6, 6)[0]


def steered_into_wells(x, horizon):
    noise = np.linspace(-12, 12, 24001)
    costs = 2 * ((x + horizon**0.5 * noise) ** 2 - 1) ** 2
    return -math.log(np.average(np.exp(-costs), weights=np.exp(-(noise**2) / 2)))


def nagumo(horizon, width=0.1, rate=20.0, threshold=0.2):
    """A front that arrives at zero from `rate · (1/2 - threshold) · horizon` of its widths away."""
    generator = Nonlinear(rate * width**2 / 2, reaction=rate * np.array([0, -threshold, 1 + threshold, -1]))
    return generator, Payoff("sigmoid", width * rate * (0.5 - threshold) * horizon, width), 0, horizon, 0.5


MOVES = np.linspace(-6, 6, 600001)
CASES = {
    "a fraction that is absorbed at both ends": (
        *(Linear([0, 0.5, -0.5]), Payoff("square"), 0.3, 2),
        0.3 - 0.21 * math.exp(-2),
    ),
    "a start on the edge": (
        *(Linear([0, 0.5], [0.04, -1]), Payoff("square"), 0, 1),
        (0.04**2 + 0.02) * math.expm1(-1) ** 2,
    ),
    "reversion 500 times faster than the horizon": (
        *(Linear(50, [500, -500]), Payoff("cos"), 3, 1),
        math.cos(1) * math.exp(-0.05),
    ),
    "a drift of a hundred standard deviations": (
        *(Linear(0.05**2 / 2, 5), Payoff("cos"), 0, 1),
        math.cos(5) * math.exp(-(0.05**2) / 2),
    ),
    "a drift that points outwards": (
        *(Linear(0.5, [0, -1, 0, 1], [-1, 0, 3]), Payoff("bell", 0, 0.5, 2 / math.sqrt(2 * math.pi)), 0.7, 8),
        stationary_density(0.7),
    ),
    "a call that is far out of the money": (
        *(Linear([0, 0, 0.02]), Payoff("call", 250), 100, 1),
        helpers.black_scholes(100, 250, 0.2)[0],
    ),
    "a price that spans thirty orders of magnitude": (
        *(Linear([0, 0, 0.5]), Payoff("call", 100), 100, 10),
        helpers.black_scholes(100, 100, 1, horizon=10)[0],
    ),
    "a digital": (
        *(Linear([0, 0, 0.02]), Payoff("digital", 110), 100, 1),
        helpers.normal_cdf(math.log(100 / 110) / 0.2 - 0.1),
    ),
    "a steep cost": (Nonlinear(0.5, [0, 0, -0.5]), Payoff("wells", height=2), 0.3, 0.7, steered_into_wells(0.3, 0.7)),
    "a moving front": nagumo(1.5),
    "a far well that no linearised path finds": (
        *(Nonlinear(0, [0, 0, -0.5]), Payoff("bell", 3, 0.35, -8), 0, 1),
        np.min(MOVES**2 / 2 - 8 * np.exp(-(((MOVES - 3) / 0.35) ** 2) / 2)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_in_one_dimension(name):
    *problem, reference = CASES[name]
    check(solve(*problem), reference)


def test_a_diffusion_that_depends_on_u():
    """Barenblatt's solution of the porous medium equation, at a point that its support has only just reached."""
    solution = solve(Nonlinear([0, 2], [0, 0, 2]), Payoff("cap", 0, 12**0.5), 4, 4)
    check(solution, 5 ** (-1 / 3) * (1 - 16 / (12 * 5 ** (2 / 3))), 2e-3)


def test_the_guard_keeps_to_the_viscosity_solution(monkeypatch):
    """g is itself a weak solution, with a kink that must open into a fan. Hopf's formula gives the right one."""
    slopes = np.linspace(-2, 2, 40001)
    reference = np.min(0.1 * slopes - (slopes**2 - 1) * (slopes**2 - 4) / 4)
    generator, payoff = Nonlinear(0, [-1, 0, 1.25, 0, -0.25]), Payoff("abs", height=-2)
    check(solve(generator, payoff, 0.1, 1), reference, 2e-3)
    monkeypatch.setattr(derivatives, "_GUARD", 1e30)
    unguarded = solve(lambda *point: generator(*point), payoff, 0.1, 1, throw=False)  # A new function, to trace again.
    assert abs(unguarded.estimate - reference) > 0.1


@pytest.mark.slow
def test_a_fan_opens_wherever_the_start_lies():
    """The same problem. With few steps a front can stick to one wrong place in every run."""
    slopes = np.linspace(-2, 2, 40001)
    generator, payoff = Nonlinear(0, [-1, 0, 1.25, 0, -0.25]), Payoff("abs", height=-2)
    for x0 in np.linspace(-0.5, 0.5, 21):
        solution = solve(generator, payoff, x0, 1)
        miss = abs(solution.value - np.min(x0 * slopes - (slopes**2 - 1) * (slopes**2 - 4) / 4))
        assert miss <= solution.error < 0.1


@pytest.mark.parametrize(("x0", "side"), [(0.28, 1), (0.39, 0)])
def test_a_shock_moves_at_the_speed_that_conservation_gives(x0, side):
    """The flux is `u³ / 3`, so by Rankine and Hugoniot the shock is at 1/3."""
    solution = solve(cubic_flux, Payoff("digital", width=-1), x0, 1)
    assert abs(solution.value - side) <= solution.error < 1e-2


def test_too_few_steps_for_a_shock_show_in_the_error():
    """It passes the start in none of the runs, so they agree there."""
    problem = jp.Problem(cubic_flux, Payoff("digital", width=-1), x0=0.28, horizon=1)
    solution = jp.solve(problem, jp.Grid(), steps=16, throw=False)
    assert solution.result != jp.RESULTS.successful or abs(solution.value - 1) <= 3 * solution.error


def cubic_flux(t, x, y, z, gamma):
    return -(y**2) * z[0]


class Uncertain(eqx.Module):
    """The greatest price over two volatilities, for each log price."""

    volatilities: jax.Array = eqx.field(converter=np.array)

    def __call__(self, t, x, y, z, gamma):
        return (self.volatilities[:, None] ** 2 * (jnp.diag(gamma) - z)).max(axis=0).sum() / 2


class Spreads(eqx.Module):
    sign: jax.Array = eqx.field(converter=np.float64)

    def __call__(self, x):
        return self.sign * jnp.exp(jnp.clip(x, -0.1, 0.1)).mean() - self.sign


def by_explicit_differences(generator, payoff):
    """A monotone scheme in one dimension, with both kinks on nodes: its extrapolated value, and how far that moved."""
    values, (low, high) = [], generator.volatilities**2 / 2
    for gap in (1 / 200, 1 / 400):
        x, steps = np.arange(-2, 2 + gap / 2, gap), math.ceil(3 * high / gap**2)
        u = np.array(jax.vmap(payoff)(x[:, None]))
        for _ in range(steps):
            q = np.diff(u, 2) / gap**2 - (u[2:] - u[:-2]) / (2 * gap)
            u[1:-1] += np.maximum(low * q, high * q) / steps
        values.append(u[len(u) // 2])
    return (4 * values[1] - values[0]) / 3, abs(values[1] - values[0]) / 3


@pytest.mark.parametrize(("volatilities", "sign"), [((0.1, 0.4), 1), ((0.1, 0.4), -1), ((0.05, 0.5), 1)])
def test_a_curvature_that_picks_between_far_apart_diffusions(volatilities, sign):
    generator, payoff = Uncertain(volatilities), Spreads(sign)
    reference, uncertainty = by_explicit_differences(generator, payoff)
    check(solve(generator, payoff, 0, 1), reference, 1e-4, uncertainty)


@pytest.mark.slow
def test_factors_stay_stable_where_far_apart_diffusions_meet():
    """The two coordinates do not interact, so the value is that of one. This is a hard case in docs/limits.md."""
    generator, payoff = Uncertain((0.05, 0.5)), Spreads(1)
    solution, (reference, _) = solve(generator, payoff, np.zeros(2), 1), by_explicit_differences(generator, payoff)
    assert abs(solution.value - reference) <= min(3 * solution.error, 2e-3 * reference)


@pytest.mark.parametrize("name", ["heston-call", "cir-bond", "asian-call", "consumption", "burgers", "american-put-1"])
def test_the_gallery(name):
    entry = jp.gallery.load(name)
    solution = jp.solve(entry.problem)
    miss = abs(solution.value - entry.reference)
    assert miss <= min(solution.error, entry.target) + entry.uncertainty and solution.error <= 5 * entry.target


def test_a_logarithmic_utility_keeps_its_curvature_at_the_ends():
    def generator(t, x, y, z, gamma):
        return -jnp.log(z[0]) - 1 + 0.03 * x[0] * z[0] - (0.3 * z[0]) ** 2 / (2 * gamma[0, 0])

    check(solve(generator, jnp.log, 5, 10), 11 * math.log(5 / 11) + (0.03 + 0.3**2 / 2) * 60)


def test_a_running_average_is_followed_by_the_frame():
    """A geometric Asian call. The integral of `log s` travels 27 of its standard deviations."""

    def generator(t, x, y, z, gamma):
        s, _ = x
        return 0.045 * s**2 * gamma[0, 0] + jnp.log(s) * z[1]

    def price(t, s, integral):
        left = 1 - t
        forward = math.exp(integral + left * math.log(s) - 0.045 * left**2 / 2 + 0.015 * left**3)
        return helpers.black_scholes(forward, 100, math.sqrt(0.03 * left**3))[0]

    solution = solve(generator, lambda x: jnp.maximum(jnp.exp(x[1]) - 100, 0), [100, 0], 1)
    check(solution, price(0, 100, 0))
    np.testing.assert_allclose(solution.evaluate(0.5, [110, 2.3]), price(0.5, 110, 2.3), rtol=1e-4)
    np.testing.assert_allclose(solution.gradient[1], (price(0, 100, 1e-5) - price(0, 100, -1e-5)) / 2e-5, rtol=1e-4)
    assert solution.analysis.degenerate


@pytest.mark.parametrize("x0", [0.1, 0.3, 0.9])
def test_the_error_covers_a_kink_that_no_diffusion_smooths(x0):
    solution = solve(Nonlinear(0, [0, 0, -0.5]), Payoff("abs"), x0, 1)
    assert abs(solution.value - x0**2 / 2) <= 3 * solution.error < 3e-3


def test_three_dimensions_and_unequal_counts():
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    problem = jp.Problem(lambda t, x, y, z, g: jnp.sum(correlation * g) / 2, helpers.wave, x0=[0, 0, 0], horizon=0.2)
    check(jp.solve(problem, jp.Grid((28, 26, 24))), math.exp(-0.1 * correlation.sum()), 1e-4)


@pytest.mark.parametrize(
    ("problem", "code", "message"),
    [
        ((Linear(-0.5), Payoff("cos"), 0, 1), "not_parabolic", "not parabolic.*Seen at t=0.99.*gamma="),
        ((Linear([0, 0.1], -1), Payoff("cos"), 0.2, 1), "not_parabolic", r"not parabolic.*x=\[(0|\S+e-\d+)\]"),
        ((Linear(0.5), Payoff("log", -1), 0, 1), "terminal_not_finite", r"terminal function.*x=\[-1\]"),
        ((Nonlinear(1, reaction=[0, 0, 1]), Payoff("one", height=4), 0, 1), "blows_up", r"blows up.*t=0\.75"),
        ((Nonlinear(0.5, [0, 0, 0.5]), Payoff("square"), 0.5, 1), "blows_up", r"blows up.*t=0\.(49|5\b|50)"),
        ((lambda t, x, y, z, g: g + jnp.sqrt(y - 2), jnp.cos, 0, 1), "generator_not_finite", "generator.*Seen at t="),
        ((lambda t, x, y, z, g: jnp.trace(g) + 3 * g[0, 1], helpers.wave, [0, 0], 1), "not_parabolic", "not parabolic"),
    ],
    ids=["backward", "driven past zero", "log of a negative", "reaction", "Riccati", "root of a negative", "cross"],
)
def test_a_failure_names_its_cause(problem, code, message):
    with pytest.raises(jp.SolveError, match=message) as caught:
        solve(*problem)
    assert caught.value.result == getattr(jp.RESULTS, code)
    assert isinstance(caught.value, ValueError) == (code != "blows_up")
    assert np.isnan(solve(*problem, throw=False).value)
