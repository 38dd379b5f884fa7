"""What `solve` gives a method, and what it gets back."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._problem import Bounds, Equation, Jet, Pattern, Problem
from jaxpde._scheme import AnyScheme, Cloud
from jaxpde._support import Code, Devices, Progress, Stream
from jaxpde._tracing import frozen, refuse_derivative

# Points of each step at which monotonicity is checked again.
VISITS = 16
# Steps for each time constant of mean reversion, up to a number that takes a minute or so.
_STEPS_PER_REVERSION, _MOST_STEPS = 2, 128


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


class Surface(eqx.Module):
    """An approximation of `u` over time and space."""

    @abc.abstractmethod
    def __call__(self, t: Array, x: Array) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        """Whether the solve had data near this point."""

    def rows(self) -> dict[str, str]:
        """Lines for a printed solution."""
        return {}

    def confine(self, x: Array) -> Array:
        """The nearest point at which the equation is known to make sense."""
        return x

    def jets(self, t: Array, x: Float[Array, "n d"], pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        """At many points of one time: the jets, and the derivatives in time."""
        jets = jax.vmap(lambda x: pattern.jet(lambda x: self(t, x), x))(x)
        return jets, jax.vmap(lambda x: jax.jvp(lambda t: self(t, x), (t,), (jnp.ones_like(t),))[1])(x)


class Task(eqx.Module):
    """One solve. `starts` is the box, holding `x0`, over which `u(0, ·)` is wanted.

    `size` is the magnitude that g and G give to `u`.
    """

    equation: Equation
    scheme: AnyScheme
    cloud: Cloud
    starts: Bounds
    size: Float[Array, ""]
    stream: Stream
    steps: int = eqx.field(static=True)
    progress: Progress = eqx.field(static=True)
    devices: Devices = eqx.field(static=True)

    def for_sampling(self) -> "Task":
        """The task as a fit sees it: nothing in it is differentiated, and the scheme may not be."""
        reason = (
            "Regression and Learned have no derivative in the scheme's p or sigma0, since they sample ξ. Use Tree, "
            "or wrap the scheme's parameters in jax.lax.stop_gradient."
        )
        scheme = jax.tree.map(lambda leaf: refuse_derivative(leaf, reason) if eqx.is_array(leaf) else leaf, self.scheme)
        return frozen(dataclasses.replace(self, scheme=scheme))


class Outcome(NamedTuple):
    """`visited` samples the points at which the scheme called G. `misfit` is the model's relative error."""

    value: Float[Array, ""]
    scheme_value: Float[Array, ""]
    errors: ErrorParts
    surface: Surface
    visited: tuple[Float[Array, " n"], Float[Array, "n d"], Jet]
    misfit: Float[Array, ""]
    result: Code


class Method(eqx.Module):
    """A way to run the scheme."""

    random: ClassVar[bool]

    @property
    def any_value_scale(self) -> bool:
        """Whether `log u` may be solved for in place of `u`. Not so if the user chose the functions to fit `u` with."""
        return True

    @property
    def devices(self) -> Devices:
        """The devices that share the work."""
        return Devices()

    def for_reversion(self, task: Task, strength: float) -> tuple["Method", int]:
        """Settings, and the fewest steps, for mean reversion at the rate `strength / horizon`. Values are concrete."""
        return self, min(2 ** math.ceil(math.log2(_STEPS_PER_REVERSION * strength)), _MOST_STEPS)

    @abc.abstractmethod
    def default_steps(self, d: int, dtype: Any) -> int: ...

    @abc.abstractmethod
    def check(self, problem: Problem, scheme: AnyScheme | None, steps: int) -> None:
        """Raises if the request cannot be run. It sees shapes only, and allocates nothing."""

    @abc.abstractmethod
    def run(self, task: Task) -> Outcome:
        """Called outside `jit`, so that one compiled stage can run while the next is compiling."""

    @abc.abstractmethod
    def refined(self, part: str, excess: float, problem: Problem, steps: int) -> tuple["Method", int]:
        """Settings and steps that shrink this field of `ErrorParts`, ideally `excess` times."""
