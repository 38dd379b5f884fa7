"""Measures the accuracy and the cost of derivatives through `solve`, and what `tune` achieves."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxpde as jp
from scripts.timing import compiled_seconds, header, peak_gigabytes, row, run_cases


def _costs(value, *arguments, repeats=2):
    """Prints the time of value and gradient over that of the value, and returns the function for both."""
    differentiated = jax.jit(jax.value_and_grad(value))
    alone, both = (compiled_seconds(run, *arguments, repeats=repeats)[1] for run in (jax.jit(value), differentiated))
    print(f"value {alone:.2f} s, with its gradient {both:.2f} s: {both / alone:.1f} times; {peak_gigabytes():.2f} GB")
    return differentiated


def heston():
    """A call under Grid, in κ, θ, ξ, ρ and the variance, against differences of QuantLib's Fourier price."""
    from scripts.benchmarks.peer_quantlib import CONTRACTS, own, quantlib

    for title in ("Heston call", "Heston call, Feller violated"):
        contract = CONTRACTS[title]
        price, point = own(contract, None)[0], np.array([*contract.factor, contract.variance])
        fixed = tuple(map(float, contract[:3]))
        run = _costs(lambda v, price=price, fixed=fixed: price(*fixed, v[4], v[:4])[0], point, repeats=20)

        def fourier(v, contract=contract):
            return quantlib(contract._replace(factor=tuple(v[:4]), variance=v[4]), None)[0]

        differences = np.array([(fourier(point + h) - fourier(point - h)) / 2e-5 for h in 1e-5 * np.eye(5)])
        print(f"{title}: relative misses {np.array2string(run(point)[1] / differences - 1, precision=1)}")


def tree():
    """Example 6.1 at 160 steps, in x0, the horizon and a factor on G."""
    inner = jp.gallery.load("example-6.1").problem

    def value(v):
        problem = jp.Problem(lambda *point: v[4] * inner.generator(*point), inner.terminal, x0=v[:3], horizon=v[3])
        return jp.solve(problem, steps=160, scheme=jp.Scheme(v[5], v[6])).value

    _costs(value, jnp.array([*inner.x0, inner.horizon, 1, 0.25, 1]))


def _spread(v, d, share=1):
    def generator(t, x, y, z, gamma):
        q = share * jnp.diag(gamma) - z
        return jnp.sum(jnp.maximum(v[0] ** 2 * q, v[1] ** 2 * q)) / 2

    return jp.Problem(generator, lambda x: jnp.clip(jnp.exp(x.mean()) - 90, 0, 20), x0=jnp.full(d, v[2]), horizon=1)


def learned():
    """The geometric call spread at d=10, against central differences of its one-dimensional equation."""
    point = jnp.array([0.1, 0.2, math.log(100)])
    reduced = jax.jit(lambda v: jp.solve(_spread(v, 1, 1 / 10), scheme=jp.Scheme(1 / 3, 0.07), steps=8192).value)
    exact = np.array([(reduced(point + step) - reduced(point - step)) / 2e-3 for step in 1e-3 * np.eye(3)])
    run = _costs(lambda v, key: jp.solve(_spread(v, 10), key=key).value, point, jax.random.key(0))
    misses = np.array([run(point, jax.random.key(seed))[1] for seed in range(10)]) / exact - 1
    header("derivative in", "reference", "off by, under ten keys")
    for name, reference, miss in zip(
        ["lower volatility", "upper volatility", "log price"], exact, misses.T, strict=True
    ):
        row(name, f"{reference:.4f}", ", ".join(f"{share:+.2%}" for share in miss))


def tuning():
    header("problem", "default margin", "tuned margin", "p", "θ", "Λ")
    for name in ("example-6.1", "example-6.2", "example-6.7", "example-6.8"):
        problem = jp.gallery.load(name).problem
        scheme, tuned = jp.tune(problem, steps=40, key=jax.random.key(0), with_analysis=True)
        default = jp.analyse(problem, steps=40)
        row(name, *(f"{figure:.3g}" for figure in (default.margin, tuned.margin, scheme.p, tuned.theta, tuned.Lambda)))
        if name == "example-6.1":
            errors = [_rms_error(problem, choice) for choice in (default.scheme, scheme)]
    print("Example 6.1, RMS error of `scheme_value` over six starts: {:.4f} by default, {:.4f} tuned".format(*errors))


def _rms_error(inner, scheme):
    starts = [inner.x0.at[0].add(k) for k in range(6)]
    problems = [jp.Problem(inner.generator, inner.terminal, x0=x0, horizon=inner.horizon) for x0 in starts]
    misses = [
        jp.solve(problem, steps=40, scheme=scheme).scheme_value - np.sin(problem.x0.sum()) for problem in problems
    ]
    return np.sqrt(np.mean(np.square(misses)))


if __name__ == "__main__":
    run_cases(__doc__, heston, tree, learned, tuning)
