"""Noticing that a plain function now computes something else.

`jit` knows a function by its identity. In a notebook the same function often reads a global that has since changed,
and a cached program would then silently solve the old equation. So each call traces the plain functions again, and
passes a digest of the traces as a static argument. An Equinox module that holds no plain function needs none of this.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxpde._core.checks import point_shapes
from jaxpde._core.problem import Problem
from jaxpde._core.traced import inner_jaxprs


def fingerprint(problem: Problem, *functions_of_t_and_x: Any) -> bytes:
    point = point_shapes(problem.dimension, problem.x0.dtype)
    of_x = [problem.terminal, *([] if problem.coordinates is None else problem.coordinates.functions())]
    calls = [(problem.generator, point), *((function, point[1:2]) for function in of_x)]
    calls += [(function, point[:2]) for function in (problem.obstacle, *functions_of_t_and_x)]
    digest = hashlib.sha256()
    for function, arguments in calls:
        if callable(function) and any(map(_is_plain, jax.tree.leaves(function, _is_plain))):
            closed = _trace(function, arguments)
            digest.update(str(closed.jaxpr).encode())
            for value in [*closed.consts, *_literals(closed.jaxpr)]:
                if not isinstance(value, jax.core.Tracer):
                    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
                    digest.update(str(value).encode() if is_key else np.asarray(value).tobytes())
    return digest.digest()


def _is_plain(node: Any) -> bool:
    return isinstance(node, jax.tree_util.Partial)


def _trace(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Its arrays are arguments, so that their values stay out of the digest."""
    arrays, rest = eqx.partition(function, eqx.is_array)
    # A new lambda each time, or `make_jaxpr` would answer from its own cache.
    return jax.make_jaxpr(lambda arrays, *point: eqx.combine(arrays, rest)(*point))(arrays, *arguments)


def _literals(jaxpr: Jaxpr) -> list[Any]:
    variables = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    found = [variable.val for variable in variables if isinstance(variable, Literal)]
    for equation in jaxpr.eqns:
        found += [value for inner in inner_jaxprs(equation.params) for value in _literals(inner)]
    return found
