"""Least-squares Monte Carlo: the scheme's three expectations, regressed on a basis at each time."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxpde._methods.base import VISITS, FixedSteps, Logarithms, Method, Outcome, Task, refuse_all_but_plain
from jaxpde._methods.regression.bases import Basis, Expansion, FunctionBasis, Projection
from jaxpde._methods.regression.chain import chain_sampler
from jaxpde._methods.sampling import Coverage, Sampler, Slice, Slices, correct, sample_moments, scatter, widened
from jaxpde._problem import Equation, Jet, Pattern, Problem, Update
from jaxpde._scheme import AnyScheme, Moments
from jaxpde._support import RESULTS, Stream, as_mesh, checks, merged, on_every_device, pick, zeros_of
from jaxpde._tracing import compiled, frozen

_STEPS, _PATHS = 20, 2**14
# Paths in a chunk: few enough that its arrays stay in a core's cache.
_CHUNK = 2048
# Projecting the value has no noise to average out, so a few chunks do.
_VALUE_CHUNKS = 4
# The forward pass takes as many paths as the regression; or this many times fewer than the plain estimator,
# which is far noisier than it.
_PLAIN_SHARE, _FEWEST_FORWARD_PATHS = 64, 2**13
# Bytes that one chunk's features and the stored coefficients may take.
_MEMORY = 4e9


class Regression(Method):
    """The paper's least-squares Monte Carlo. Memory does not grow with the number of paths.

    Args:
        basis: `Polynomial(degree)`, `LocalBasis(partitions)`, or any function `(t, x) -> (J,)`.
        paths: The number of samples at each step.
        variance_reduction: If False, the paper's plain estimator: one ξ per sample, at points of the scheme's own
            chain. If True, each ξ is mirrored, a Taylor polynomial is the control variate, and the points
            follow the equation's drift and diffusion.
        mesh: Devices over which to split the paths, in chunks of about 2,048.

    Example:
        ```python
        jp.Regression(lambda t, x: jnp.array([1, jnp.cos(x.sum()), jnp.sin(x.sum())]), paths=4096)
        ```
    """

    basis: Basis
    paths: int = eqx.field(static=True)
    variance_reduction: bool = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    random: ClassVar[bool] = True

    def __init__(
        self,
        basis: Basis | Callable[..., Any],
        paths: int = _PATHS,
        *,
        variance_reduction: bool = True,
        mesh: Mesh | None = None,
    ) -> None:
        self.basis = basis if isinstance(basis, Basis) else FunctionBasis(checks.function("basis", basis, "t, x"))
        self.paths = checks.whole_number("paths", paths)
        self.variance_reduction = bool(variance_reduction)
        self.mesh = as_mesh(mesh)

    @property
    def logarithms(self) -> Logarithms:
        return "state"

    def default_steps(self, problem: Problem | Equation) -> int:
        return max(_STEPS, 2 * (problem._dates() + 1)) if isinstance(problem, Problem) else _STEPS

    def slots(self, steps: int) -> int:
        return steps

    def check(self, problem: Problem, scheme: AnyScheme | None, steps: int) -> None:
        d, dtype = problem.dimension, problem.x0.dtype
        refuse_all_but_plain(problem, "`Regression`")
        if problem._dates(acting=True) and steps <= problem._dates():
            raise ValueError(
                f"To land on {problem._dates()} dates, `Regression` needs more `steps` than that, not {steps}."
            )
        cells, functions = self.basis.size(d, dtype)
        if self.paths < cells * functions:
            raise ValueError(
                f"`paths` is {self.paths}, fewer than the {cells * functions} basis functions. Raise `paths` to many "
                "times that, or use a smaller `basis`."
            )
        width = _chunk_size(self.paths, cells * functions) * (functions + 3 * d) * (functions if cells > 1 else 4)
        needed = dtype.itemsize * (width + steps * cells * functions * (3 * d + 3))
        remedy = "Use a smaller one, or `Learned`."
        checks.memory(f"A `basis` of {cells * functions} functions", needed, remedy, _MEMORY)

    def refined(self, part: str, excess: float, equation: Equation, steps: int) -> tuple[Method, int]:
        """Part of the model's error is the fit's noise and the scheme's step; the rest needs a better basis."""
        if part == "sampling":
            return dataclasses.replace(self, paths=4 * self.paths), steps
        return dataclasses.replace(self, paths=2 * self.paths), 2 * steps

    def run(self, task: Task) -> Outcome:
        method = dataclasses.replace(self, basis=self.basis.read(task.equation.x0))
        scheme_value, surface, smooth, visited = frozen(_backward(task.for_sampling(), frozen(method)))
        paths = max(self.paths // (1 if self.variance_reduction else _PLAIN_SHARE), _FEWEST_FORWARD_PATHS)
        found = correct(task, surface, smooth, paths, max(task.steps, _STEPS))
        ending = FixedSteps(task.steps), RESULTS.successful, visited, found.misfit, found.unseen
        sampler = Sampler.of(task, smooth, paths, max(task.steps, _STEPS))
        return Outcome(found.value, scheme_value, found.errors, surface, *ending, sampler=sampler)


def _chunk_size(paths: int, functions: int) -> int:
    """The first chunk also shapes the basis, so it needs several points for each function."""
    return math.ceil(paths / max(paths // max(_CHUNK, 4 * functions), 1))


def _pack(moments: Moments) -> list[Array]:
    return [moments.y[:, None], moments.z, moments.gamma, moments.trace[:, None]]


def _unpack(vector: Array, d: int) -> Moments:
    return Moments(vector[..., 0], vector[..., 1 : 1 + d], vector[..., 1 + d : -1], vector[..., -1])


class Fitted(Slice):
    """The projection of `u_h` on the basis. Without `differentiable`, its jets are the regressed `D1` and `D2`."""

    value: Expansion
    moments: Expansion
    differentiable: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Float[Array, ""]:
        return self.value(x)[0]

    def jets(self, x: Array, pattern: Pattern) -> Jet:
        regressed = _unpack(jax.vmap(self.moments)(x), pattern.d).jet
        if self.differentiable or regressed.gamma.shape[1] != pattern.size:
            return Slice.jets(self, x, pattern)
        return regressed._replace(y=self.values(x))


@compiled()
@on_every_device
def _backward(task: Task, method: Regression) -> tuple[Array, Slices, bool, tuple[Array, Array, Jet]]:
    """At each time, projects the three moments of the later value on the basis, and takes the step with them."""
    equation, steps, d, pattern = task.equation, task.steps, task.equation.d, task.equation.pattern
    h, reduced, devices = equation.horizon / steps, method.variance_reduction, task.devices
    basis = method.basis.seen_from(equation)
    size = _chunk_size(method.paths, math.prod(basis.size(d, equation.dtype)))
    chunks = math.ceil(method.paths / size)
    # The plain estimator's points lie on a lattice, between whose nodes the fit is not determined.
    layout = jax.eval_shape(lambda x: basis.layout(h, x), jnp.zeros((size, d), h.dtype))
    smooth = reduced and layout.smooth()

    def sampler(i: Array) -> Callable[[Stream], Array]:
        if not reduced:
            return chain_sampler(task, i, size)
        mean, variance = task.cloud.at(i.astype(h.dtype) / steps)
        return lambda stream: scatter(
            mean, jnp.sqrt(variance) * task.cloud.draw(stream, size), task.cloud.scale, stream.child(0)
        )

    def value(i: Array, moments: Expansion, x: Array) -> Array:
        """`u_h(t_i, ·)` on a batch."""

        def stepped(x: Array) -> Array:
            return task.scheme.at(i * h, x).step(equation, i * h, x, h, _unpack(moments(x), d))

        return jax.lax.cond(i == steps, lambda x: jax.vmap(equation.terminal)(x), jax.vmap(stepped), x)

    def samples(i: Array, later: Fitted, x: Array, stream: Stream) -> list[Array]:
        local, bits = jax.vmap(task.scheme.at, (None, 0))(i * h, x), stream.bits(size, 1, d)

        def phi(x: Array) -> Array:
            found, calendar = value(i + 1, later.moments, x), equation.calendar
            if calendar is None:
                return found

            def act(update: Update) -> Array:
                return jax.vmap(lambda x: update(x, lambda x: value(i + 1, later.moments, x[None])[0]))(x)

            return calendar.on(calendar.date_at((i + 1) * h), act, found)

        if reduced:
            return _pack(sample_moments(local, phi, later.values, partial(Slice.jets, later), x, h, bits, pattern))
        xi = jax.vmap(lambda local, bits: local.xi(bits))(local, bits[:, 0])
        moves, kernels = jax.vmap(lambda local, xi: (local.move(h, xi), local.kernels(h, xi, pattern)))(local, xi)
        values = phi(x + moves)[:, None]
        return [values * block for block in _pack(kernels)]

    def step(later: Fitted, i: Array) -> tuple[Fitted, tuple[Fitted, Array, Jet]]:
        draw, stream = sampler(i), task.stream.child(i)
        first = draw(stream.child(0))
        projection = Projection(basis.layout(i * h, first), first)

        def regress(
            targets: Callable[[Array, Stream], list[Array]], outputs: int, chunks: Any, count: int
        ) -> Expansion:
            def add(turn: Array, sums: Array) -> Array:
                c = turn * devices.size + devices.index
                x = draw(stream.child(c))
                return sums + projection.sums(
                    x, targets(x, stream.child(c).child(-1)), c * size + jnp.arange(size) < count
                )

            functions = len(projection.whitening)
            zeros = jnp.zeros((projection.layout.cells, functions, functions + outputs), h.dtype)
            turns = (chunks + devices.size - 1) // devices.size
            return projection.solve(devices.sum(jax.lax.fori_loop(0, turns, add, zeros)), count)

        needed = jnp.where(i < steps, chunks, 0)
        moments = regress(lambda x, stream: samples(i, later, x, stream), 2 + d + pattern.size, needed, method.paths)
        few = min(chunks, _VALUE_CHUNKS)
        fitted = Fitted(regress(lambda x, _: [value(i, moments, x)[:, None]], 1, few, few * size), moments, smooth)
        task.progress.report("regressing", 1 - i / steps)
        return fitted, (fitted, first[:VISITS], _unpack(jax.vmap(moments)(first[:VISITS]), d).jet)

    blank, shape = zeros_of(layout), basis.size(d, equation.dtype)
    one, many = (Expansion(blank, jnp.zeros((*shape, n), h.dtype)) for n in (1, 2 + d + pattern.size))
    start, stacked = jax.lax.scan(step, Fitted(one, many, smooth), jnp.arange(steps + 1), reverse=True)
    slices, x, jets = stacked
    # No moments are regressed at the horizon, so the last step's stand in for them.
    moments = jax.tree.map(lambda a: a.at[-1].set(a[-2]), slices.moments)
    surface = Slices(
        Fitted(slices.value, moments, smooth),
        Coverage(widened(task.cloud, task.cloud.scale) if reduced else task.cloud, equation.horizon),
        steps,
    )
    t = jnp.arange(steps, dtype=h.dtype).repeat(x.shape[1]) * h
    x, jets = merged(pick((x, jets), slice(steps)))
    return value(jnp.zeros((), int), start.moments, equation.x0[None])[0], surface, smooth, (t, x, jets)
