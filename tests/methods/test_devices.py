"""Several devices, several processes, and programs for accelerators."""

import os
import re
import socket
import subprocess
import sys

import equinox as eqx
import helpers
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import threadpoolctl
from helpers import KEY
from jax.sharding import Mesh

import jaxpde as jp
from jaxpde import gallery
from jaxpde._support import Devices, one_blas_thread

# Three devices divide none of the counts of points, chunks and paths below.
MESH = Mesh(jax.devices(), "samples")
SMALL = {"units": 8, "points": 256, "paths": 4096, "iterations": 2}


def problem(high):
    generator = helpers.Uncertain(jnp.asarray(0.2), jnp.asarray(high))
    return jp.Problem(generator, helpers.wave, x0=jnp.array([0.5, 0.6]), horizon=0.5)


def test_regression_and_its_gradient_on_a_mesh():
    def run(mesh):
        def value(high):
            solution = jp.solve(problem(high), jp.Regression(jp.Polynomial(3), 10000, mesh=mesh), steps=4, key=KEY)
            return solution.value, (solution.scheme_value, solution.error)

        return jax.tree.leaves(helpers.quick_jit(jax.value_and_grad(value, has_aux=True))(0.3))

    assert MESH.size == 3
    np.testing.assert_allclose(run(MESH), run(None), rtol=1e-9)


def test_the_gradient_that_trains_the_users_model_is_that_of_all_the_points():
    devices, x = Devices(MESH), jnp.linspace(0, 1, 100)

    def own(slope):
        shard = devices.shard(len(x))
        return jax.value_and_grad(shard.mean_of(lambda slope: jnp.sin(slope * shard.of(x))))(slope)

    np.testing.assert_allclose(devices.run(own, jnp.array(2.0)), [np.sin(2 * x).mean(), (x * np.cos(2 * x)).mean()])
    method = jp.Learned(eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=KEY), optax.lbfgs(), points=64, mesh=MESH)
    assert jax.eval_shape(lambda high: jp.solve(problem(high), method, steps=2, key=KEY).value, 0.3).shape == ()


@pytest.mark.slow
def test_two_processes_solve_example_3_as_one_does():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    ((_, program),) = helpers.code_blocks("docs/devices.md")
    workers = [
        subprocess.Popen([sys.executable, "-c", program, address, "2", str(i)], stdout=subprocess.PIPE, text=True)
        for i in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=400)[0].splitlines()[-1].split() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    entry = gallery.load("example-6.3")

    def alone(ulps):
        moved = eqx.tree_at(lambda p: p.x0, entry.problem, entry.problem.x0 * (1 + ulps * np.finfo(float).eps))
        solution = jp.solve(moved, jp.Learned(**SMALL), steps=8, key=KEY)
        return [2, solution.value, solution.scheme_value, solution.error]

    # The fit amplifies rounding. Moving x0 in its last bits shows by how much.
    runs = np.array([alone(ulps) for ulps in range(8)])
    rounding = 3 * np.ptp(runs, axis=0)
    assert outputs[0] == outputs[1] and abs(runs[0, 1] - entry.reference) <= runs[0, 3] and rounding.max() < 5e-8
    assert (np.abs(np.array(outputs[0], float) - runs[0]) <= rounding).all()


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(TypeError, match="jax.sharding.Mesh"):
        jp.Learned(mesh=jax.devices())


@pytest.mark.parametrize(
    "method", [jp.Tree(), jp.Regression(jp.Polynomial(2), 2048), jp.Learned(**SMALL)], ids=lambda m: type(m).__name__
)
@pytest.mark.parametrize("dtype", ["float32"], indirect=True)
def test_the_solve_and_its_gradient_lower_for_accelerators(method, dtype):
    def value(high):
        solution = jp.solve(problem(high), method, steps=8, key=jax.random.key(0), throw=False)
        return solution.value, (solution.error, solution.analysis.monotone)

    run = jax.jit(jax.value_and_grad(value, has_aux=True))
    text = jax.export.export(run, platforms=["cuda", "tpu"])(jnp.float32(0.3)).mlir_module()
    assert not re.search(r"f64|custom_call @\w*callback", text)
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST" in product for product in products)


def test_blas_has_one_thread_during_a_solve_and_its_own_number_afterwards():
    def threads():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}

    class Interrupted(jp.Learned):
        def run(self, task):
            with one_blas_thread():  # Another solve comes and goes.
                pass
            raise KeyboardInterrupt(threads())

    with one_blas_thread():
        if not threads():
            pytest.skip("this BLAS has no thread setting")
    with threadpoolctl.threadpool_limits(2, "blas"):
        with pytest.raises(KeyboardInterrupt, match=r"^\{1\}$"):
            jp.solve(problem(0.3), Interrupted(), steps=8, key=helpers.KEY)
        assert threads() == {2}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="the cores cannot be limited here")
@pytest.mark.parametrize(("given", "expected"), [({}, "4"), ({"PJRT_NPROC": "2"}, "2")])
def test_few_cores_get_spare_threads_unless_the_user_has_chosen(given, expected):
    program = "import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))}); import jaxpde; "
    environment = {name: value for name, value in os.environ.items() if not name.endswith("NPROC")} | given
    command = [sys.executable, "-c", program + "print(os.environ['PJRT_NPROC'])"]
    assert subprocess.check_output(command, env=environment, text=True).strip() == expected


def test_importing_touches_no_device():
    check = "import jaxpde; from jax._src import xla_bridge; assert not xla_bridge.backends_are_initialized()"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
