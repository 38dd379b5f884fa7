"""What `solve` gives a method, and what it gets back."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Bounds, Equation, Jet, Pattern, Problem, lean
from jaxpde._scheme import AnyScheme, Cloud
from jaxpde._support import Code, Devices, Progress, Stream
from jaxpde._tracing import frozen, refuse_derivative

# Points of each step at which monotonicity is checked again.
VISITS = 16
# Steps for each time constant of mean reversion, up to a number that takes a minute or so.
_STEPS_PER_REVERSION, _MOST_STEPS = 2, 128

Logarithms = Literal["state", "state and value", "all"] | None


class ErrorParts(eqx.Module):
    """The three parts of `Solution.error`, which is their sum.

    Attributes:
        time_step: From the step in time, and from rounding.
        model: From the basis or the fitted model; for the tree, from truncating the lattice and from ε.
        sampling: From the finite number of paths.
    """

    time_step: Float[Array, ""]
    model: Float[Array, ""]
    sampling: Float[Array, ""]


class Guide(NamedTuple):
    """Jets that are cheap enough to take many times within a step, at a time and many points; and the state's scale."""

    wanted: Bool[Array, ""]
    jets: Callable[[Array, Array, Pattern], Jet]
    scale: Float[Array, " d"]


class Surface(eqx.Module):
    """An approximation of `u` over time and space."""

    # Whether it is linear between equally spaced times. Its residual is then a sawtooth, which only equal steps
    # integrate without bias.
    sliced: ClassVar[bool] = False
    # Whether `jets` are its true derivatives; and whether they serve the `lean` equation.
    differentiable: ClassVar[bool] = False
    lean: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, t: Array, x: Array) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        """Whether the solve had data near this point."""

    def at_points(self, t: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return jax.vmap(self, (None, 0))(t, x)

    def just_before(self, t: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        """The limit from earlier times, if it jumps on dates. Elsewhere a surface is the limit from later ones."""
        return self.at_points(t, x)

    def doubt(self, look: Callable[["Surface"], Array]) -> Array:
        """How far `look(self)` may be off, from other runs of the same solve. The sampled methods have none."""
        raise NotImplementedError

    def guide(self) -> Guide | None:
        """For paths whose drift changes within a step."""
        return None

    def settings(self) -> list[str]:
        """For a printed solution."""
        return []

    def confine(self, x: Array) -> Array:
        """The nearest point at which the equation is known to make sense."""
        return x

    def jets(self, t: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        """At many points of one time: the jets, and the derivatives in time."""
        jets = jax.vmap(lambda x: pattern.jet(lambda x: self(t, x), x))(x)
        return jets, jax.vmap(lambda x: jax.jvp(lambda t: self(t, x), (t,), (jnp.ones_like(t),))[1])(x)


class Task(eqx.Module):
    """One solve. `starts` is the box, holding `x0`, over which `u(0, ·)` is fitted: the one `asked` for, or a fan.

    `size` is the magnitude that g and G give to `u`. `traits` is what `Method.inspect` found.
    """

    equation: Equation
    scheme: AnyScheme
    cloud: Cloud
    starts: Bounds
    asked: Bounds
    size: Float[Array, ""]
    stream: Stream
    steps: int = eqx.field(static=True)
    progress: Progress = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)
    traits: Any = None

    def for_model(self) -> "Task":
        """With the lean equation, which only the built-in model of `Learned` can serve."""
        return dataclasses.replace(self, equation=lean(self.equation))

    def for_sampling(self) -> "Task":
        """The task as a fit sees it: nothing in it is differentiated, and the scheme may not be."""
        reason = (
            "Regression and Learned have no derivative in the scheme's p or sigma0, since they sample ξ. Use Tree, "
            "or wrap the scheme's parameters in jax.lax.stop_gradient."
        )
        scheme = jax.tree.map(lambda leaf: refuse_derivative(leaf, reason) if eqx.is_array(leaf) else leaf, self.scheme)
        return frozen(dataclasses.replace(self, scheme=scheme))


class FixedSteps(eqx.Module):
    """A number of steps that was fixed beforehand, and so stays a plain number under `jit`."""

    count: int = eqx.field(static=True)


class Outcome(NamedTuple):
    """In the equation's own variables.

    Attributes:
        visited: A sample of the points `(t, x, jet)` at which the scheme called G.
        misfit: The model's relative error.
        unseen: The part of the error that allows for a payoff which no path reached.
        fault: The `(t, x)` at which `Grid` saw a failure.
        sampler: A random method's `Sampler`, for further forward passes.
    """

    value: Float[Array, ""]
    scheme_value: Float[Array, ""]
    errors: ErrorParts
    surface: Surface
    steps: FixedSteps | Array
    result: Code
    visited: Any = None
    misfit: Any = 0.0
    unseen: Any = 0.0
    fault: Any = None
    sampler: Any = None


def refuse_all_but_plain(problem: Problem, name: str) -> None:
    """For a method that treats only scalar equations with a horizon, and no walls or jumps."""
    if feature := problem._feature:
        other = "`Grid()`" if max([problem.dimension, *(own.marks for own in problem.jumps)]) <= 3 else "`Learned()`"
        raise ValueError(f"{name} cannot treat {feature}. Use {other}.")


class Method(eqx.Module):
    """A way to solve."""

    random: ClassVar[bool]
    # Whether it keeps the state between the equation's own edges, so that these are worth finding, and paths may
    # start from a fan around `x0`.
    confines: ClassVar[bool] = False

    @property
    def logarithms(self) -> Logarithms:
        """Those that may be taken first. Not that of `u`, if the user chose the functions to fit `u` with."""
        return "state and value"

    @property
    def resolves_layers(self) -> bool:
        """Whether a `Layer` at the horizon gets a clock of its own, unless the user gives a scheme."""
        return False

    @property
    def samples_hessians(self) -> bool:
        """Whether its model is built from sampled Hessians, whose noise can blow up unless the step shrinks."""
        return self.random

    def for_reversion(self, task: Task, strength: float) -> tuple["Method", int]:
        """Settings, and the fewest steps, for mean reversion at the rate `strength / horizon`. Values are concrete."""
        return self, min(2 ** math.ceil(math.log2(_STEPS_PER_REVERSION * strength)), _MOST_STEPS)

    def inspect(self, task: Task) -> Any:
        """Whatever decides which stages `run` needs. Outside `jit` it can be concrete, and spare their compiling."""

    def prepare(self, task: Any, own_scheme: bool) -> Any:
        """The task, if the method can do better than the probes did. As `run`, it only passes values between stages."""
        return task

    def slots(self, steps: int) -> int | None:
        """If its steps are equal, into how many parts they all cut the horizon. Dates are moved onto those."""

    @abc.abstractmethod
    def default_steps(self, problem: Problem | Equation) -> Any: ...

    @abc.abstractmethod
    def check(self, problem: Problem, scheme: AnyScheme | None, steps: int) -> None:
        """Raises if the request cannot be run. It sees shapes only, and allocates nothing."""

    @abc.abstractmethod
    def run(self, task: Any) -> Outcome:
        """It only passes values between `compiled` stages, so that these can be `overlapped`."""

    @abc.abstractmethod
    def refined(self, part: str, excess: float, equation: Equation, steps: int) -> tuple["Method", int]:
        """Settings and steps that shrink this field of `ErrorParts`, ideally `excess` times."""
