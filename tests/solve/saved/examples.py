"""The solves behind the files in this folder, which every later release must open.

`python tests/solve/saved/examples.py NAME...` writes those in the current format. It never rewrites an old file.
"""

import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxpde as jp

FOLDER = Path(__file__).parent
TINY = jp.Learned(units=8, points=256, paths=4096, iterations=1)


def heat(t, x, y, z, gamma):
    return jnp.trace(gamma) / 2


def market(t, x, y, z, gamma):
    return (0.2 * x) ** 2 @ jnp.diag(gamma) / 2 + 0.05 * (x @ z - y)


def wave(x):
    return jnp.cos(x.sum())


def put(x):
    return jnp.maximum(100 - x.mean(), 0)


def basis(t, x):
    return jnp.array([1, jnp.cos(x.sum()), jnp.sin(x.sum())])


def network():
    """Its arrays are only shapes to `load`."""
    return eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))


def grid():
    stated = {"boundary": jp.Dirichlet(jp.Between(0, high=130.0)), "events": jp.Event(0.4, lambda t, x, u: u(0.98 * x))}
    problem = jp.Problem(market, put, x0=100, horizon=1, obstacle=lambda t, x: put(x), **stated)
    return problem, jp.Grid(32), {"steps": 16}, {}


def tree():
    chart = jp.Coordinates(jnp.log, jnp.exp)
    problem = jp.Problem(
        market, put, x0=100, horizon=1, coordinates=chart, events=jp.Exercise(0.3, lambda t, x: put(x))
    )
    return problem, jp.Tree(), {"steps": 32}, {}


def regression():
    scheme = jp.Scheme(0.3, lambda t, x: 1 + 0.1 * jnp.tanh(x), drift=0.1)
    problem = jp.Problem(heat, wave, x0=[0.1, 0.2], horizon=0.5)
    return problem, jp.Regression(basis, 512), {"steps": 4, "scheme": scheme}, {"basis": basis, "scheme": scheme}


def local_regression():
    return jp.Problem(market, put, x0=[100, 90], horizon=1), jp.Regression(jp.LocalBasis(2), 512), {"steps": 4}, {}


def own_model():
    method = jp.Learned(network(), points=64, paths=512, iterations=5)
    return jp.Problem(heat, wave, x0=0.1, horizon=0.5), method, {"steps": 2}, {"model": network()}


def learned():
    """It has tables, links and ridges."""
    problem = jp.Problem(
        heat, lambda x: jnp.sum(jnp.cos(x)) + jnp.sum(jnp.diff(x) ** 2) / 20, x0=np.zeros(4), horizon=0.5
    )
    return problem, TINY, {"steps": 2}, {}


def learned_periods():
    """Its features hold a maximum and a sum."""
    dates = jp.Exercise(0.5, lambda t, x: x.max() - 100)
    return jp.Problem(market, put, x0=np.full(4, 100.0), horizon=1, events=dates), TINY, {"steps": 2}, {}


def learned_system():
    """It has a quadratic for each component."""

    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma, axis1=1, axis2=2) / 2 - z @ x + jnp.array([1, 2]) * (x @ x) + y[::-1] - 1.5 * y

    return jp.Stationary(generator, x0=np.ones(4), components=2), TINY, {"steps": 2}, {}


def perpetuity():
    """Its quadratic is bent."""

    def generator(t, x, y, z, gamma):
        return market(t, x, y, z, gamma) - 0.04 * x @ z + x.sum()

    return jp.Stationary(generator, x0=np.ones(4)), TINY, {"steps": 2}, {}


def course():
    """Its quadratic is warped, and guides the paths."""

    def generator(t, x, y, z, gamma):
        return jnp.trace(gamma) / 50 + jnp.sin(x[::-1]) @ z - z @ z / 2

    return jp.Problem(generator, lambda x: x @ x, x0=[0.3, -0.1], horizon=1), TINY, {"steps": 4}, {}


def regulator():
    """It has an atlas."""
    problem = jp.Stationary(lambda t, x, y, z, gamma: jnp.sin(x[::-1]) @ z - z @ z / 2 + x @ x, x0=[0.8, -0.1])
    return problem, TINY, {"steps": 4}, {}


def factors():
    """Its tables have axes of their own."""
    turn = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) / 2
    return (
        jp.Problem(heat, lambda x: jnp.cos(2 * turn @ x).sum(), x0=np.arange(4) / 9, horizon=0.5),
        TINY,
        {"steps": 2},
        {},
    )


def layer():
    """It has a clock for its penalty, and a steep quadratic."""
    problem = jp.Problem(lambda t, x, y, z, gamma: x @ x - z @ z / 4, lambda x: 1e5 * x @ x, x0=[1.0, 0.5], horizon=1)
    return problem, TINY, {"steps": 4}, {}


def pole():
    """A wage moves it."""

    def generator(t, x, y, z, gamma):
        return (0.02 * x[0] + 1) * z[0] - (0.3 * z[0]) ** 2 / (2 * gamma[0, 0])

    return jp.Problem(generator, lambda x: -1 / x[0], x0=-1.0, horizon=5), jp.Grid(nodes=32), {"steps": 8}, {}


_LEARNED = own_model, learned, learned_periods, learned_system, perpetuity, course, regulator, factors, layer
EXAMPLES = {build.__name__: build for build in (grid, pole, tree, regression, local_regression, *_LEARNED)}


def figures(problem, solution):
    t = 0.0 if problem.horizon is None else 0.45 * problem.horizon
    found = solution.value, solution.error, solution.scheme_value, solution.evaluate(t, 1.01 * problem.x0)
    return np.concatenate([np.ravel(figure) for figure in found]).tolist()


if __name__ == "__main__":
    from jaxpde._solve.storage.archive import VERSION

    jax.config.update("jax_enable_x64", True)
    record = FOLDER / "figures.json"
    known = json.loads(record.read_text()) if record.exists() else {}
    for name in sys.argv[1:]:
        if not (path := FOLDER / f"{name}.{VERSION}.npz").exists():
            problem, method, options, _ = EXAMPLES[name]()
            solution = jp.solve(problem, method, key=jax.random.key(0), **options)
            jp.save(path, solution)
            known[path.name] = figures(problem, solution)
            record.write_text(json.dumps(known, indent=1) + "\n")
