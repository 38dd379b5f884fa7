"""The method that needs no basis: a model made of parts, a forward pass that corrects it, and the scheme run on it."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from jaxpde._methods.base import FixedSteps, Logarithms, Method, Outcome, Task
from jaxpde._methods.learned.anchor import run_scheme
from jaxpde._methods.learned.backbone import solve_backbone
from jaxpde._methods.learned.backward import backward
from jaxpde._methods.learned.candidates import Candidates, candidates
from jaxpde._methods.learned.collocation import GROUPS, row_count
from jaxpde._methods.learned.derivative import correct_model
from jaxpde._methods.learned.features import MOST_DIRECTIONS
from jaxpde._methods.learned.fit import fit
from jaxpde._methods.learned.links import Graph, Links, seed_links
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.network import NetworkLearner, NetworkSlice, read_network
from jaxpde._methods.learned.periods import Periods, fit_periods
from jaxpde._methods.learned.ridges import Ridges
from jaxpde._methods.learned.seeding import seed
from jaxpde._methods.learned.start import add_ridges
from jaxpde._methods.learned.tube import narrowed, narrowed_sigma0, set_course
from jaxpde._methods.sampling import Correction, Design, Sampler, Slices, correct, first_design
from jaxpde._problem import Equation, Problem
from jaxpde._scheme import AnyScheme
from jaxpde._support import as_mesh, checks, replaced
from jaxpde._tracing import Reading, compiled, frozen

_STEPS = 16
# The forward pass takes this many steps for each of the scheme's.
_FORWARD_STEPS = 2
# A kink takes about three units, and a payoff often has two in each coordinate. In more dimensions than these,
# each unit has so many weights that the extra ones cost too much.
_UNITS, _KINKED_UNITS, _KINKED_DIMENSIONS = 32, 48, 9
# Each period between updates has a fit of its own, so it gets fewer.
_PERIOD_UNITS = 24
# Links that differ in two ways share the units out between them.
_LINK_UNITS = 48
# Points per unit in the fit to g. The fit to the equation has twice as many, about three for each parameter.
_POINTS_PER_UNIT = 32
# The residual falls little after this many rounds of the fit, or steps of L-BFGS from a warm start.
_ROUNDS, _OPTIMISER_STEPS = 4, 60
# Beside a kink it goes on falling, and the value's error with it, about as one over the number of rounds.
_KINKED_ROUNDS = 12
# There are at most so many paths by default; fewer, within this range, if their Hessians hold more numbers than this.
_PATHS, _ENTRIES = (2**13, 2**15), 2**22
# Each date is a step, so beyond this many the paths are fewer in proportion.
_DATES = 256
# A link costs about as much as this many entries; and so many for each axis, where G reads forms.
_ENTRIES_PER_LINK, _ENTRIES_PER_AXIS = 16, 4


class Learned(Method):
    """A model of the solution, fitted to the equation and corrected by simulation; and the scheme, run on it.

    Args:
        model: An Equinox model to use in place of the built-in one. It maps a standardised state of shape `(d,)`
            to a scalar, and should be smooth. It is refitted to the scheme's step at each time.
        optimiser: The Optax optimiser that trains `model`; L-BFGS by default.
        units: Ridge units in the built-in model.
        points: Points at which the model is fitted to g, or `model` at each time. The equation gets twice as many.
        paths: Paths in the forward pass. By default up to 32,768, and fewer if their noise is already negligible.
        iterations: Rounds of the fit, at least one: by default up to 4, or 12 for a kinked g. With `model`, optimiser
            steps at each time.
        mesh: Devices over which to split the points and the paths.

    Example:
        ```python
        jp.Learned(units=16, points=512, paths=4096, iterations=2)  # Small, for a problem that is solved often.
        ```
    """

    model: Any
    optimiser: Any = eqx.field(static=True)
    units: int | None = eqx.field(static=True)
    points: int | None = eqx.field(static=True)
    paths: int | None = eqx.field(static=True)
    iterations: int | None = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    random: ClassVar[bool] = True
    confines: ClassVar[bool] = True

    def __init__(
        self,
        model: Any = None,
        optimiser: Any = None,
        *,
        units: int | None = None,
        points: int | None = None,
        paths: int | None = None,
        iterations: int | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        if model is None and optimiser is not None:
            raise ValueError("`optimiser` trains your own `model`. Pass one, or leave both out.")
        if model is not None and units is not None:
            raise ValueError("`units` sizes the built-in model, so it cannot go with your own `model`.")
        if model is not None and not (callable(model) and any(map(eqx.is_inexact_array, jax.tree.leaves(model)))):
            raise TypeError(
                f"`model` must be a callable Equinox module with parameters, such as eqx.nn.MLP, not {model!r}."
            )
        if optimiser is not None and not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
            raise TypeError(f"`optimiser` must be an Optax optimiser, such as optax.adam(1e-3), not {optimiser!r}.")
        self.model, self.optimiser = model, optimiser
        self.units = None if units is None else checks.whole_number("units", units)
        self.points = None if points is None else checks.whole_number("points", points, least=64)
        self.paths = None if paths is None else checks.whole_number("paths", paths)
        self.iterations = None if iterations is None else checks.whole_number("iterations", iterations, least=0)
        self.mesh = as_mesh(mesh)

    @property
    def logarithms(self) -> Logarithms:
        return "all" if self.model is None else "state"

    @property
    def resolves_layers(self) -> bool:
        return self.model is None

    @property
    def samples_hessians(self) -> bool:
        return self.model is not None

    def default_steps(self, problem: Problem | Equation) -> int:
        return _STEPS

    def for_reversion(self, task: Task, strength: float) -> tuple[Method, int]:
        return (self, _STEPS) if self.model is None else super().for_reversion(task, strength)

    def inspect(self, task: Task) -> Candidates | None:
        return candidates(task) if self.model is None else None

    def prepare(self, task: Task, own_scheme: bool) -> Task:
        if task.traits is None or task.traits.winds is None:
            return task
        changes, horizon, widest = set_course(task.for_sampling())
        if task.equation.stationary:
            changes["equation"] = replaced(task.equation, horizon=horizon)
        if not own_scheme:
            changes["scheme"] = replaced(task.scheme, sigma0=narrowed_sigma0(task.scheme.sigma0, widest))
        return replaced(task, **changes)

    def _sizes(self, d: int, kinked: bool, updated: bool, m: int | None) -> tuple[int, int, int]:
        """Units, points and iterations, with defaults in place of None."""
        units = self.units or (_KINKED_UNITS if kinked and d <= _KINKED_DIMENSIONS and not m else _UNITS)
        points = self.points or _POINTS_PER_UNIT * max(units, _KINKED_UNITS)
        if updated:
            units = self.units or _PERIOD_UNITS
            points = self.points or _POINTS_PER_UNIT * units
        points = self.points or round(points * math.sqrt(m or 1))
        iterations = _OPTIMISER_STEPS if self.model is not None else _KINKED_ROUNDS if kinked else _ROUNDS
        return units, points, iterations if self.iterations is None else self.iterations

    def _paths(self, equation: Equation, graph: Graph | None) -> int:
        entries = equation.pattern.size if equation.forms is None else _ENTRIES_PER_AXIS * equation.d
        entries += 0 if graph is None else _ENTRIES_PER_LINK * len(graph.patches)
        dates = equation.calendar.declared if equation.calendar else 0
        usual = min(max(_ENTRIES // entries, _PATHS[0]), _PATHS[1]) // (2 if equation.stationary else 1)
        return self.paths or usual * _DATES // max(dates, _DATES)

    def check(self, problem: Problem, scheme: AnyScheme | None, steps: int) -> None:
        d, dtype = problem.dimension, problem.x0.dtype
        units, points, _ = self._sizes(d, True, False, problem.components)
        if self.model is not None:
            if feature := problem._feature or ("events that update" if problem._dates(acting=True) else None):
                raise ValueError(f"Your own `model` cannot go with {feature}. Use `Learned()`.")
            checks.returns_scalar("model", self.model, d, jax.ShapeDtypeStruct((d,), dtype))
        # A few copies of the fit's Jacobian and normal equations, and of the values at each point's neighbours.
        parameters = 0 if self.model is not None else units * (min(d, MOST_DIRECTIONS) + 16)
        parameters += 4 * ((problem.components or 1) - 1) * (units + min(d, MOST_DIRECTIONS))
        needed = 4 * dtype.itemsize * (parameters * (parameters + 2 * points) + 48 * points * (units + d))
        checks.memory("This fit", needed, "Lower `units` or `points`.")

    def refined(self, part: str, excess: float, equation: Equation, steps: int) -> tuple[Method, int]:
        kinked, paths = _layered(equation), self._paths(equation, Graph.of(equation) if self.model is None else None)
        units, points, iterations = self._sizes(equation.d, kinked, equation.updated, equation.components)
        if part == "time_step":
            return dataclasses.replace(self, paths=2 * paths), 2 * steps
        if part == "sampling":
            return dataclasses.replace(self, paths=math.ceil(paths * min(max(1.5 * excess**2, 2), 8))), steps
        if self.model is not None:
            return dataclasses.replace(self, points=2 * points, iterations=2 * iterations + 1), steps
        if kinked and iterations < units:
            return dataclasses.replace(self, iterations=max(3 * iterations, _KINKED_ROUNDS)), steps
        return dataclasses.replace(self, units=max(3 * units // 2, 16), points=None, iterations=iterations + 3), steps

    def run(self, task: Task) -> Outcome:
        """The fits see a frozen task. All derivatives come from the forward pass, steadied by the model's tangent."""
        fixed, steps = task.for_sampling(), max(_FORWARD_STEPS * task.steps, _STEPS)
        equation = task.equation
        units, points, iterations = self._sizes(equation.d, _layered(equation), equation.updated, equation.components)
        paths = self._paths(task.equation, task.traits and task.traits.graph)
        surface: Model | Periods | Slices
        smooth, rows, link_units = True, row_count(points, equation.d), self.units or _LINK_UNITS
        if task.equation.updated:
            design, ridges, _, _ = _seed(fixed, units, points, link_units)
            surface = fit_periods(fixed, ridges, design, points, rows, max(iterations, 1))
            found = _correct_periods(task, surface, paths, steps, self.paths is None)
            scheme_value, visited = run_scheme(fixed, surface, design)
        elif self.model is None:
            design, ridges, links, few = _seed(fixed, units, points, link_units)
            model, rounds, thrifty = solve_backbone(fixed, design, few), max(iterations, 1), self.iterations is None
            if links is not None:
                model, design, _ = fit(fixed, model, links, design, GROUPS * (rows // GROUPS // 2), 2 * rounds, thrifty)
            surface, design, _ = add_ridges(fixed, model, ridges, design, points, rows, rounds, thrifty)
            patient = thrifty and self.paths is None
            found = correct_model(task, surface, design, rows, paths, steps, self.paths is None, patient)
            scheme_value, visited = run_scheme(fixed, surface, design)
        else:
            parameters, network = read_network(frozen(self.model), fixed.equation.x0)
            design, initial = _wrap_network(fixed, parameters, network)
            sweep = backward(fixed, NetworkLearner(initial, self.optimiser, iterations), design, points)
            surface, smooth = Slices(sweep.slices, sweep.coverage, task.steps), not network.regularities[-1]
            found = correct(task, surface, smooth, paths, steps, self.paths is None)
            scheme_value, visited = sweep.value, sweep.visited
        value, errors, *doubts, result = found
        ending = FixedSteps(task.steps), result
        outcome = Outcome(value, frozen(scheme_value), errors, frozen(surface), *ending, visited, *doubts)
        return outcome._replace(sampler=Sampler.of(task, smooth, paths, steps))


def _layered(equation: Equation) -> bool:
    """Whether the fit needs as many rounds as a kink does. With no g to start from, it has far to go."""
    return equation.kinked or equation.stationary


@compiled()
def _correct_periods(task: Task, periods: Periods, *sizes: Any) -> Correction:
    return correct(task.for_model(), periods, True, *sizes)


@compiled(optimise=False)
def _seed(task: Task, units: int, points: int, link_units: int) -> tuple[Design, Ridges, Links | None, Array]:
    equation, design, graph = task.equation, first_design(task), task.traits.graph
    ridges = seed(equation, task.cloud, design, points, units, task.stream.child(-3))
    links = graph and seed_links(equation, graph, task.cloud, ridges.height, link_units, task.stream.child(-8))
    if task.traits.course is not None:
        design = narrowed(task, design)
    return design, ridges, links and replaced(links, wanted=task.traits.links), ridges.features.few


@compiled(optimise=False)
def _wrap_network(task: Task, parameters: Any, network: Reading) -> tuple[Design, NetworkSlice]:
    """The first design, and the model between standardised inputs and outputs."""
    equation, cloud, design = task.equation, task.cloud, first_design(task)
    values = jax.vmap(equation.terminal)(design.paths[-1])
    height = jnp.maximum(values.std(), task.size / 100)
    centre, height = cloud.mean.mean(axis=0), jnp.where(height > 0, height, 1)
    return design, NetworkSlice(parameters, centre, cloud.scale, values.mean(), height, network)
