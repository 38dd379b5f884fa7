"""Measures controls and paths against exact ones, in more dimensions than the tests can afford."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxpde as jp
from jaxpde import models
from scripts.timing import run_cases


def regulator():
    """Six states, and three controls in a box that enter both drift and diffusion."""
    rng, d, m = np.random.default_rng(0), 6, 3
    own, push, shake = rng.normal(size=(d, d)) / 4, rng.normal(size=(d, m)) / 2, rng.normal(size=(d, m)) / 4
    running, final = np.diag(np.linspace(0.5, 1.5, d)), np.eye(d) + 0.3

    def gain(p):
        return np.linalg.solve(np.eye(m) + shake.T @ p @ shake, push.T @ p)

    def riccati(_, p):
        p = p.reshape(d, d)
        return (own.T @ p + p @ own + running - p @ push @ gain(p)).ravel()

    exact = integrate.solve_ivp(riccati, (0, 1), final.ravel(), rtol=1e-10, atol=1e-12, dense_output=True).sol
    problem = models.control(
        drift=lambda t, x, a: own @ x + push @ a,
        diffusion=lambda t, x, a: jnp.column_stack([np.diag(np.linspace(0.2, 0.5, d)), shake @ a]),
        terminal=lambda x: x @ final @ x,
        reward=lambda t, x, a: x @ running @ x + a @ a,
        controls=models.Box(np.full(m, -10), 10),
        sense="min",
        x0=np.linspace(-0.7, 1.3, d),
        horizon=1,
    )
    paths = jp.simulate(problem, jp.solve(problem, key=jax.random.key(0)), key=jax.random.key(1), paths=1000)
    for i in (0, 32, 64):
        best = -paths.X[:, i] @ gain(exact(1 - i / 64).reshape(d, d)).T
        miss = np.linalg.norm(paths.controls[:, i] - best) / np.linalg.norm(best)
        print(f"regulator at t={i / 64}: the controls are off Riccati's by {miss:.2%} (RMS over paths)")


def fbsde():
    """Example 6.5, whose Y is `sin(t + Σ X)`."""
    problem = jp.gallery.load("example-6.5").problem
    paths = jp.simulate(problem, jp.solve(problem, key=jax.random.key(0)), key=jax.random.key(1), paths=1000)
    print(f"Example 6.5: Y is off by {np.sqrt(np.mean((paths.Y - np.sin(paths.times + paths.X.sum(2))) ** 2)):.1e} RMS")


def prices():
    """The geometric call spread at d=5, written by hand in prices."""

    def generator(t, x, y, z, gamma):
        q = x**2 * jnp.diag(gamma)
        return jnp.sum(jnp.maximum(0.01 * q, 0.04 * q)) / 2

    problem = jp.Problem(generator, lambda x: jnp.clip(jnp.exp(jnp.log(x).mean()) - 90, 0, 20), x0=[100] * 5, horizon=1)
    solution = jp.solve(problem, key=jax.random.key(0))
    print(f"in prices: off by {solution.value - 9.6965:.1e}, with `error` {solution.error:.1e}")


def correlated():
    """The worst volatilities for random Hessians, against the best of 500 climbs from random corners."""
    rng, low, high = np.random.default_rng(0), 0.1, 0.3
    for d in (4, 10, 20):
        noise, vectors = rng.normal(size=(200, d, d)), rng.normal(size=(2, 200, d, 1))
        gamma = np.concatenate([noise + noise.mT, np.subtract(*(vectors * vectors.mT))])
        forms, s = gamma * (0.6 + 0.4 * np.eye(d)), rng.choice([low, high], (len(gamma), 500, d))
        for i in list(range(d)) * 10:
            own = forms[:, i, i, None]
            pull = (s @ forms[:, i, :, None])[..., 0] - own * s[..., i]
            end = np.where(2 * pull + own * (low + high) > 0, high, low)
            s[..., i] = np.where(own < 0, np.clip(-pull / own, low, high), end)
        best, middle = np.sum(s @ forms * s, axis=2).max(axis=1), forms.sum(axis=(1, 2)) * ((low + high) / 2) ** 2
        built = models.uncertain_volatility(
            jnp.sum, spot=np.ones(d), horizon=1, volatility=(low, high), correlation=0.6
        )
        found = 2 * jax.jit(jax.vmap(built.generator, (None,) * 4 + (0,)))(0.0, np.ones(d), 0.0, np.zeros(d), gamma)
        lost = np.maximum(best - found, 0) / (best - middle)
        print(
            f"{d} assets: loses {lost.mean():.0e} of the gain over the middle volatility, and {lost.max():.0e} at worst"
        )


if __name__ == "__main__":
    run_cases(__doc__, regulator, fbsde, prices, correlated)
