"""A stationary G that is a variational inequality, such as `max(Lu, 1 - u')`.

A branch that reads no curvature is an act that takes no time: stopping, switching, or pushing the state. Only its sign
has a meaning, so it says nothing of how far paths go or how long they live. If nothing diffuses, the main branch is
the one with both a discount and a drift.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpde._problem.pattern import Argument
from jaxpde._tracing import CHOICES, Branches, Reading, branches_of, frozen


class Branch(eqx.Module):
    """The user's G, with only one of its `Branches`."""

    generator: Callable[..., Any]
    marks: frozenset[int] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __call__(self, *point: Array) -> Array:
        return getattr(branches_of(self.generator, point, self.marks), self.name)


def read_branches(
    generator: Callable[..., Any], whole: Reading, shapes: Any, read: Callable[[Any], Reading]
) -> Branches | None:
    """None if G has but one. `whole` is G as `read` gives it, and `shapes` those of its own arguments."""
    if not any(map(whole.uses, CHOICES)):
        return None
    diffuses = frozen(whole).depends_on([len(whole.shapes) - 1])
    marks = frozenset([Argument.GAMMA] if diffuses else [Argument.Y, Argument.Z])
    found = jax.eval_shape(lambda *point: branches_of(generator, point, marks), *shapes)
    if found.floor is None and found.ceiling is None:
        return None
    names = [name for name, own in found._asdict().items() if own is not None]
    parts = Branches(**{name: read(Branch(generator, marks, name)) for name in names})
    return parts if all(_read_by_acts(parts)) else None


def _read_by_acts(branches: Branches) -> list[set[int]]:
    """For each act, which of `u` and its slope it may read."""
    return [frozen(act).depends_on([Argument.Y, Argument.Z]) for act in branches[1:] if act is not None]


def check_beside_jumps(branches: Branches) -> None:
    """They go on during an action, but not during an act. Only a term with no discount is surely an act."""
    if any(Argument.Y in read for read in _read_by_acts(branches)):
        raise ValueError(
            "The generator ends in a maximum or a minimum with a term that reads `y`, and it is not clear whether the "
            "`jumps` belong to that term too. If it is for stopping, state its payoff as `obstacle=`. If it is an "
            "action that takes time, move the discount outside, as in `jnp.maximum(first, second) - rate * y`."
        )


def surely_instant(branches: Branches | None) -> bool:
    """Whether some act lacks a discount or a drift. One with both may be only a control that has no noise."""
    return branches is not None and any(len(read) == 1 for read in _read_by_acts(branches))


def only_stops(act: Reading) -> bool:
    """Whether it is affine in `u`, and reads no slope."""
    act = frozen(act)
    return not (act.depends_on([Argument.Z]) or act.slopes_read([Argument.Y])[0] or act.regularities[Argument.Y])


class Payoff(eqx.Module):
    """The `u` at which such an act vanishes. NaN if it does not fall as `u` rises."""

    act: Reading

    def __call__(self, t: Array, x: Array) -> Array:
        y, *rest = (jnp.zeros(shape.shape, shape.dtype) for shape in self.act.shapes[Argument.Y :])
        value, slope = jax.value_and_grad(lambda y: self.act(t, x, y, *rest))(y)
        return value / -jnp.minimum(slope, 0)
