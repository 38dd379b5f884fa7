"""Takes apart a function that ends in a maximum or a minimum, some of whose terms read fewer of its arguments."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpde._tracing.walk import MOVES, Operation, walk

CHOICES = {"max": 1, "min": -1, "reduce_max": 1, "reduce_min": -1}


class Branches(NamedTuple):
    """The value `min(max(main, floor), ceiling)`. Only `main` reads all the arguments in question.

    The others may be None, and are infinite in any entries that have none.
    """

    main: Any
    floor: Any = None
    ceiling: Any = None

    @property
    def whole(self) -> Any:
        return _extreme(-1, _extreme(1, self.main, self.floor), self.ceiling)


class _Aside(NamedTuple):
    """An array that has not met all those arguments, and the ones that it `lacks`."""

    array: Any
    lacks: frozenset[int]


class _Joined(NamedTuple):
    """An array that was made of these pieces. A reduction may yet choose among them."""

    array: Branches
    pieces: Sequence[Any]


def branches_of(function: Callable[..., Any], arguments: Sequence[Any], marks: frozenset[int]) -> Branches:
    """`marks` are the places of the arguments in question. Anything else done to a choice makes it part of `main`."""
    closed = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values)))(*arguments)
    marked = [_marked(own, marks - {k}) if k in marks else own for k, own in enumerate(arguments)]
    found = _opened(walk(closed.jaxpr, [*closed.consts, *marked], _rule)[0])
    return found if isinstance(found, Branches) else Branches(found)


def _marked(array: Any, lacks: frozenset[int]) -> Any:
    return _Aside(array, lacks) if lacks else Branches(array)


def _opened(value: Any) -> Any:
    return value.array if isinstance(value, _Joined | _Aside) else value


def _rule(operation: Operation, *given: Any) -> Sequence[Any]:
    name, values = operation.name, list(map(_opened, given))
    if not any(isinstance(value, Branches) for value in values):
        lacks, outputs = [value.lacks for value in given if isinstance(value, _Aside)], operation.apply(*values)
        return [_marked(own, frozenset.intersection(*lacks)) for own in outputs] if lacks else outputs
    if name in ("max", "min"):
        return [_chosen(CHOICES[name], *values)]
    if name in CHOICES and isinstance(given[0], _Joined) and operation.outputs[0].size == 1:
        pieces = [_reduced(CHOICES[name], piece) for piece in given[0].pieces]
        found = functools.reduce(functools.partial(_chosen, CHOICES[name]), pieces)
        return [jax.tree.map(lambda a: a.reshape(operation.outputs[0].shape), found)]
    if name == "neg":
        main, floor, ceiling = jax.tree.map(jnp.negative, values[0])
        return [Branches(main, ceiling, None if floor is None else _extreme(1, floor, ceiling))]
    real = name == "convert_element_type" and jnp.issubdtype(operation.outputs[0].dtype, jnp.floating)
    if name in MOVES or real:
        own = [value if isinstance(value, Branches) else Branches(value) for value in values]
        moved = Branches(*(_moved(operation, [piece[k] for piece in own], (-1) ** k * jnp.inf) for k in range(3)))
        return [_Joined(moved, values) if len(values) > 1 else moved]
    outputs = operation.apply(*(value.whole if isinstance(value, Branches) else value for value in values))
    return list(map(Branches, outputs))


def _moved(operation: Operation, parts: list[Any], absent: float) -> Any:
    if all(part is None for part in parts):
        return None
    pairs = zip(parts, operation.inputs, strict=True)
    return operation.apply(*(jnp.full(like.shape, absent, like.dtype) if a is None else a for a, like in pairs))[0]


def _extreme(sense: int, a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else (jnp.maximum if sense > 0 else jnp.minimum)(a, b)


def _reduced(sense: int, piece: Any) -> Any:
    reduce = jnp.max if sense > 0 else jnp.min
    if not isinstance(piece, Branches):
        return reduce(piece)
    return jax.tree.map(jnp.squeeze, piece) if jnp.size(piece.main) == 1 else Branches(reduce(piece.whole))


def _chosen(sense: int, a: Any, b: Any) -> Any:
    a, b = (a, b) if isinstance(a, Branches) else (b, a)
    if not isinstance(a, Branches):
        return _extreme(sense, a, b)
    if not isinstance(b, Branches):
        ceiling = None if sense > 0 and a.ceiling is None else _extreme(sense, a.ceiling, b)
        found = Branches(a.main, _extreme(1, a.floor, b) if sense > 0 else a.floor, ceiling)
    elif all((own.ceiling if sense > 0 else own.floor) is None for own in (a, b)):
        found = Branches(*(_extreme(sense, *pair) for pair in zip(a, b, strict=True)))
    else:
        found = Branches(_extreme(sense, a.whole, b.whole))
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(found)))
    return jax.tree.map(lambda part: jnp.broadcast_to(part, shape), found)
