"""A function as a pytree: a fixed program, and the arrays that it closes over."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array

from jaxpde._tracing.recipe import pickled
from jaxpde._tracing.walk import Operation, Rule, inputs_of, operations, walk


@dataclasses.dataclass(frozen=True)
class Program:
    """Two are equal if their `key`s are, and then `jit` compiles only the first."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    outputs: Any
    key: Any = dataclasses.field(repr=False)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __deepcopy__(self, _: Any) -> "Program":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (pickled(self.jaxpr), self.outputs, object())


class Traced(eqx.Module):
    """Its leaves are all arrays, so it passes through `jax.jit`, and `stop_gradient` reaches closures."""

    constants: list[Array]
    program: Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Array], dtype: Any, *shapes: tuple[int, ...]) -> "Traced":
        """For our own functions, inside a compiled stage. The user's are `read`."""
        arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        closed = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values)).astype(dtype))(*arguments)
        constants = [jnp.asarray(constant) for constant in closed.consts]
        jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)  # Newer versions of JAX keep the values in it.
        return Traced(constants, Program(jaxpr, jax.tree.structure(0), jaxpr))

    def __call__(self, *arguments: Any) -> Any:
        typed = [jnp.asarray(x, shape.dtype) for x, shape in zip(arguments, self.shapes, strict=True)]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *typed)
        return jax.tree.unflatten(self.program.outputs, outputs)

    def rewritten(self, rule: Rule, *arguments: Array) -> Array:
        """The one result, with `rule` in place of each operation."""
        return walk(self.program.jaxpr, [*self.constants, *arguments], rule)[0]

    def workings(self, *arguments: Array) -> list[list[Any]]:
        """The results of each operation, in the order of a `walk`."""
        results = []

        def tap(operation: Operation, *values: Any) -> list[Any]:
            results.append(operation.apply(*values))
            return results[-1]

        self.rewritten(tap, *arguments)
        return results

    @property
    def shapes(self) -> list[Any]:
        return [variable.aval for variable in inputs_of(self.program.jaxpr)[len(self.constants) :]]

    @property
    def inputs(self) -> list[Any]:
        """The shapes of its constants, without any batch."""
        return [variable.aval for variable in inputs_of(self.program.jaxpr)[: len(self.constants)]]

    def uses(self, primitive: str) -> bool:
        return any(operation.name == primitive for operation in operations(self.program.jaxpr))

    def depends_on(self, arguments: Sequence[int]) -> set[int]:
        """Those of these arguments that the result may depend on."""
        return self._sources(self.program.jaxpr, arguments)[0]

    def slopes_read(self, arguments: Sequence[int]) -> list[set[int]]:
        """The same for the derivative in each of them."""
        return self._sources(jax.make_jaxpr(jax.grad(self, tuple(arguments)))(*self.shapes).jaxpr, arguments)

    def quadratic_in(self, arguments: Sequence[int]) -> bool:
        """Whether the trace shows it to be a polynomial of at most second degree in these."""

        def slope(*values: Array) -> Array:
            slopes, weights = jax.grad(self, tuple(arguments))(*values[:count]), values[count:]
            return sum(jnp.sum(a * b) for a, b in zip(slopes, weights, strict=True))  # type: ignore[return-value]

        shapes, count = [shape.shape for shape in self.shapes], len(self.shapes)
        along = Traced.of(slope, self.shapes[0].dtype, *shapes, *(shapes[k] for k in arguments))
        return not (any(along.slopes_read(arguments)) or self.uses("stop_gradient"))

    def _sources(self, jaxpr: Jaxpr, arguments: Sequence[int]) -> list[set[int]]:
        """Each output of an operation is taken to depend on all its inputs, so a set is never too small."""

        def union(*values: Any) -> set[int]:
            return set().union(*(value for value in values if isinstance(value, set)))

        def rule(step: Operation, *values: Any) -> list[set[int]]:
            constant = step.name == "integer_pow" and step.params["y"] == 0  # Older versions of JAX leave these in.
            return [set() if constant else union(*values)] * len(step.outputs)

        count = len(self.shapes)
        inputs = [{i}.intersection(arguments) for i in range(count - len(inputs_of(jaxpr)), count)]
        return list(map(union, walk(jaxpr, inputs, rule)))
