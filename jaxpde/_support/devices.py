"""Splitting samples over the devices of a mesh.

Every device runs the same stage on the same arguments, works on its own rows, and adds its sums to the others'.
Random numbers are a function of the row, so the devices together see the sample that one would see alone.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool

from jaxpde._tracing import join_arrays, split_arrays

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Devices:
    """Without a mesh, every method here leaves its argument as it is."""

    mesh: Mesh | None = None

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def index(self) -> Array | int:
        return 0 if self.mesh is None else jax.lax.axis_index(self.mesh.axis_names)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Calls `function` on every device. It must return the same on all of them."""
        if self.mesh is None:
            return function(*arguments)

        def on_arrays(*parts: Any) -> Any:
            return split_arrays(function(*join_arrays(*parts)))

        whole = PartitionSpec()
        mapped = jax.shard_map(on_arrays, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return join_arrays(*mapped(*split_arrays(arguments)))

    def sum(self, tree: Any) -> Any:
        return tree if self.mesh is None else jax.lax.psum(tree, self.mesh.axis_names)

    def from_first(self, tree: Any) -> Any:
        """What the first device holds."""
        return tree if self.mesh is None else self.sum(jax.tree.map(lambda a: jnp.where(self.index == 0, a, 0), tree))

    def shard(self, rows: int, least: int = 1) -> "Shard":
        """Equal runs of the rows, none shorter than `least`. The padding repeats rows, and counts for nothing."""
        if self.mesh is None:
            return Shard(self, rows, None, None)
        length = max(math.ceil(rows / self.size), least)
        positions = self.index * length + jnp.arange(length)
        return Shard(self, rows, positions % rows, None if length * self.size == rows else positions < rows)


class Shard(NamedTuple):
    """One device's rows of a sample of `total` rows."""

    devices: Devices
    total: int
    rows: Array | None
    used: Bool[Array, " rows"] | None

    def of(self, tree: Any) -> Any:
        return tree if self.rows is None else jax.tree.map(lambda a: a[self.rows], tree)

    def masked(self, array: Array) -> Array:
        """Zero in the rows, on the last axis, that are only padding."""
        return array if self.used is None else jnp.where(self.used, array, 0)

    def mean(self, values: Array) -> Array:
        """Over the whole sample."""
        return self.devices.sum(self.masked(values).sum()) / self.total

    def mean_of(self, terms: Callable[[Any], Array]) -> Callable[[Any], Array]:
        """`mean(terms(parameters))`, with a derivative that is also that of the whole sample."""
        if self.rows is None:
            return lambda parameters: self.mean(terms(parameters))
        whole = jax.custom_jvp(lambda parameters: self.mean(terms(parameters)))

        @whole.defjvp
        def derivative(primals: Any, tangents: Any) -> tuple[Array, Any]:
            own = jax.value_and_grad(lambda parameters: self.masked(terms(parameters)).sum() / self.total)
            value, gradient = self.devices.sum(own(*primals))
            return value, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, *tangents)))

        return whole


def as_mesh(mesh: Any) -> Mesh | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'paths'), not {mesh!r}.")
    # Explicit axes would put the mesh in the type of every result.
    return Mesh(mesh.devices, mesh.axis_names) if jax.sharding.get_abstract_mesh().empty else mesh


def on_every_device(stage: Function) -> Function:
    """For a function whose first argument has a `devices`."""

    @functools.wraps(stage)
    def call(task: Any, *arguments: Any) -> Any:
        return task.devices.run(stage, task, *arguments)

    return call  # type: ignore[return-value]
