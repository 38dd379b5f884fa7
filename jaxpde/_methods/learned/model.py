"""The built-in model: a sum of parts, each made for what the earlier ones leave."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods.base import Guide, Surface
from jaxpde._methods.learned.atlas import Atlas
from jaxpde._methods.learned.links import Links
from jaxpde._methods.learned.quadratic import Quadratic
from jaxpde._methods.learned.ridges import Ridges
from jaxpde._methods.learned.tables import Tables
from jaxpde._methods.sampling import Coverage
from jaxpde._problem import Equation, Jet, Pattern
from jaxpde._scheme import Cloud
from jaxpde._support import only_if

# Each has `values` and `jets` at points that share τ, the share of time left. Its rates of change are in τ.
Part = Quadratic | Atlas | Tables | Links | Ridges
Fitted = Links | Ridges
# The tube about a course is at least this share of the scale wide.
THINNEST = 0.03


class Model(Surface):
    """A part that is not `used` is skipped at run time. None says that it always is.

    A `steady` model is at all times what its parts are at `τ = 1`.
    """

    parts: tuple[Part, ...]
    used: tuple[Bool[Array, ""] | None, ...]
    coverage: Coverage
    steady: bool = eqx.field(static=True)
    differentiable: ClassVar[bool] = True
    lean: ClassVar[bool] = True

    @classmethod
    def empty(cls, equation: Equation, cloud: Cloud) -> "Model":
        return cls((), (), Coverage.of(equation, cloud), equation.stationary)

    def _left(self, t: Array) -> Array:
        return jnp.ones_like(t) if self.steady else 1 - t / self.coverage.horizon

    def plus(self, part: Part, used: Bool[Array, ""] | None = None) -> "Model":
        return dataclasses.replace(self, parts=(*self.parts, part), used=(*self.used, used))

    def switched(self, flag: Bool[Array, ""]) -> "Model":
        return dataclasses.replace(self, used=tuple(flag if used is None else flag & used for used in self.used))

    def split(self) -> tuple["Model", Any]:
        """The earlier parts, and the last."""
        return dataclasses.replace(self, parts=self.parts[:-1], used=self.used[:-1]), self.parts[-1]

    @property
    def in_use(self) -> Bool[Array, ""]:
        return jnp.stack([jnp.array(False), *(jnp.array(True) if used is None else used for used in self.used)]).any()

    def guide(self) -> Guide | None:
        part = self.parts[0] if self.parts else None
        if isinstance(part, Atlas):
            return part.guide()
        if not isinstance(part, Quadratic) or part.guides is None:
            return None
        return Guide(part.guides, lambda t, x, pattern: part.jets(self._left(t), x, pattern)[0], part.scale)

    @property
    def guided(self) -> Bool[Array, ""]:
        guide = self.guide()
        return jnp.array(False) if guide is None else guide.wanted

    def covers(self, t: Array, x: Array) -> Bool[Array, ""]:
        if self.parts and isinstance(self.parts[0], Atlas) and self.used[0] is not None:
            return jnp.where(self.used[0], self.parts[0].covers(x, THINNEST), self.coverage(t, x))
        return self.coverage(t, x)

    def sum(self, total: Any, term: Callable[[Part], Any]) -> Any:
        def added(total: Any, part: Part) -> Any:
            return jax.tree.map(jnp.add, total, term(part))

        for part, used in zip(self.parts, self.used, strict=True):
            total = only_if(used, functools.partial(added, total, part), total)
        return total

    def at_points(self, t: Array, x: Float[Array, "n d"]) -> Float[Array, " n"]:
        return self.sum(jnp.zeros(len(x), x.dtype), lambda part: part.values(self._left(t), x))

    def __call__(self, t: Array, x: Array) -> Float[Array, ""]:
        return self.at_points(t, x[None])[0]

    def jets(self, t: Array, x: Array, pattern: Pattern) -> tuple[Jet, Float[Array, " n"]]:
        zero, horizon = jnp.zeros(len(x), x.dtype), self.coverage.horizon
        nothing = Jet(zero, jnp.zeros_like(x), jnp.zeros((len(x), pattern.size + pattern.forms), x.dtype)), zero
        jets, ageing = self.sum(nothing, lambda part: part.jets(self._left(t), x, pattern))
        return jets, zero if self.steady else -ageing / horizon
