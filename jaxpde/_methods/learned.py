"""The method that needs no basis."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxpde._analysis.probes import probes_at
from jaxpde._core import checks
from jaxpde._core.problem import Problem
from jaxpde._core.results import RESULTS
from jaxpde._core.scheme import AnyScheme
from jaxpde._core.traced import Regularity, Traced, frozen
from jaxpde._methods.backward import Sweep, backward, first_design, pick
from jaxpde._methods.base import Method, Outcome, Surface, Task
from jaxpde._methods.design import Design
from jaxpde._methods.forward import correct
from jaxpde._methods.learners import NetworkLearner, NetworkSlice, RidgeLearner
from jaxpde._methods.polish import polish
from jaxpde._methods.seeding import seed
from jaxpde._methods.slices import Coverage, Slices

_STEPS = 16
# The forward pass takes this many steps for each of the scheme's.
_FORWARD_STEPS = 2
# Points per unit in the backward fit; the polish has twice as many.
_POINTS_PER_UNIT = 48
# Refining stops here: the normal equations of 256 units take gigabytes.
_MOST_UNITS = 160


class Learned(Method):
    """The scheme's step on a model that is refitted at each time, then polished and corrected.

    Args:
        model: An Equinox model to use in place of the built-in one. It maps a standardised state of shape `(d,)`
            to a scalar, and should be smooth. It is not polished.
        optimiser: The Optax optimiser that trains `model`; L-BFGS by default.
        units: Ridge units in the built-in model.
        points: Points at which the model is fitted at each time.
        paths: Paths in the forward pass.
        iterations: Rounds of the polish; or, with `model`, optimiser steps at each time.
    """

    model: Any
    optimiser: Any = eqx.field(static=True)
    units: int | None = eqx.field(static=True)
    points: int | None = eqx.field(static=True)
    paths: int | None = eqx.field(static=True)
    iterations: int | None = eqx.field(static=True)
    random: ClassVar[bool] = True

    def __init__(
        self,
        model: Any = None,
        optimiser: Any = None,
        *,
        units: int | None = None,
        points: int | None = None,
        paths: int | None = None,
        iterations: int | None = None,
    ) -> None:
        if model is None and optimiser is not None:
            raise ValueError("`optimiser` trains your own `model`. Pass one, or leave both out.")
        if model is not None and units is not None:
            raise ValueError("`units` sizes the built-in model, so it cannot go with your own `model`.")
        if model is not None and not (callable(model) and any(map(eqx.is_inexact_array, jax.tree.leaves(model)))):
            raise TypeError(f"`model` must be a callable Equinox module with parameters, such as eqx.nn.MLP, not {model!r}.")
        if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
            raise TypeError(f"`optimiser` must be an Optax optimiser, such as optax.adam(1e-3), not {optimiser!r}.")
        self.model, self.optimiser = model, optimiser
        self.units = None if units is None else checks.whole_number("units", units)
        self.points = None if points is None else checks.whole_number("points", points, least=64)
        self.paths = None if paths is None else checks.whole_number("paths", paths)
        self.iterations = None if iterations is None else checks.whole_number("iterations", iterations, least=0)

    def default_steps(self, d: int, dtype: Any) -> int:
        return _STEPS

    def _sizes(self, d: int) -> tuple[int, int, int, int]:
        """Units, points, paths and iterations, with defaults in place of None."""
        units = self.units or 32
        points = self.points or 16 * math.ceil(_POINTS_PER_UNIT * max(units, 32, d / 2) / 16)
        iterations = 6 if self.model is None else 60
        return units, points, self.paths or 2**15, iterations if self.iterations is None else self.iterations

    def check(self, problem: Problem, scheme: AnyScheme | None, steps: int) -> None:
        if self.model is not None:
            checks.returns_scalar("model", self.model, problem.dimension, jax.ShapeDtypeStruct(problem.x0.shape, problem.x0.dtype))

    def refined(self, part: str, excess: float, problem: Problem, steps: int) -> tuple[Method, int] | None:
        units, points, paths, iterations = self._sizes(problem.dimension)
        if part == "time_step":
            return dataclasses.replace(self, paths=2 * paths), 2 * steps
        if part == "sampling":
            return dataclasses.replace(self, paths=math.ceil(paths * min(max(1.5 * excess**2, 2), 8))), steps
        if self.model is not None:
            return dataclasses.replace(self, points=2 * points, iterations=2 * iterations + 1), steps
        larger = min(max(math.ceil(1.5 * units), 16), _MOST_UNITS)
        return dataclasses.replace(self, units=larger, points=None, iterations=iterations + 4), steps

    def run(self, task: Task) -> Outcome:
        fixed = task.for_sampling()
        design = first_design(fixed, fixed.stream.child(-2))
        sweep, surface, smooth = (self._built_in if self.model is None else self._own)(fixed, design)
        paths = self._sizes(task.equation.d)[2]
        corrected = correct(task, surface, smooth=smooth, paths=paths, steps=max(_FORWARD_STEPS * task.steps, _STEPS))
        met = probes_at(fixed.equation, *sweep.met)
        return Outcome(corrected.value, frozen(sweep.value), corrected.errors, frozen(surface), met, corrected.misfit, RESULTS.successful)

    def _built_in(self, task: Task, design: Design) -> tuple[Sweep, Surface, bool]:
        equation = task.equation
        units, points, _, rounds = self._sizes(equation.d)
        stream = task.stream.child(-3)
        t = stream.uniform(equation.dtype, points) * equation.horizon
        x = design.draw(jnp.ones_like(t), stream.child(0))
        model = seed(equation, Coverage(task.cloud, equation.horizon), t, x, units, stream.child(1))
        sweep = backward(task, RidgeLearner(model), design, points, model.features.kinked)
        model = pick(sweep.slices, task.steps // 2).model
        model = eqx.tree_at(lambda model: model.coverage, model, Coverage(sweep.design.cloud, equation.horizon))
        return sweep, polish(task, sweep, model, 16 * math.ceil(points / 8), rounds), True

    def _own(self, task: Task, design: Design) -> tuple[Sweep, Surface, bool]:
        import optax  # Here, since it takes a while to import and few solves need it.

        equation, cloud = task.equation, task.cloud
        _, points, _, iterations = self._sizes(equation.d)
        values = jax.vmap(equation.terminal)(design.paths[-1])
        height = jnp.maximum(values.std(), task.size / 100)
        parameters, rest = eqx.partition(frozen(self.model), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        initial = NetworkSlice(
            parameters, cloud.mean.mean(axis=0), cloud.scale, values.mean(), jnp.where(height > 0, height, 1), (structure, tuple(leaves))
        )
        learner = NetworkLearner(initial, self.optimiser or optax.lbfgs(), iterations)
        sweep = backward(task, learner, design, points, kinked=True)
        smooth = Traced(initial, equation.dtype, (equation.d,)).regularity(0) == Regularity.SMOOTH
        return sweep, Slices(sweep.slices, Coverage(sweep.design.cloud, equation.horizon), task.steps), smooth
