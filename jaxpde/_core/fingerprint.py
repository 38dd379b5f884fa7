"""Noticing that a plain function now computes something else.

`jit` knows a function by its identity. In a notebook the same function often reads a global that has since changed,
and a cached program would then silently solve the old equation. So each call traces the plain functions again, and
passes a digest of the traces as a static argument. Equinox modules hold their parameters, and need none of this.
"""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxpde._core.problem import Problem
from jaxpde._core.traced import inner_jaxprs


def fingerprint(problem: Problem, *functions_of_t_and_x: Any) -> bytes:
    d = problem.dimension
    scalar, vector, matrix = (jax.ShapeDtypeStruct(shape, problem.x0.dtype) for shape in [(), (d,), (d, d)])
    calls = [(problem.generator, (scalar, vector, scalar, vector, matrix)), (problem.terminal, (vector,))]
    digest = hashlib.sha256()
    for function, point in [*calls, *((function, (scalar, vector)) for function in functions_of_t_and_x)]:
        if isinstance(function, jax.tree_util.Partial):
            # A new lambda each time, or `make_jaxpr` would answer from its own cache.
            closed = jax.make_jaxpr(lambda function, *point: function(*point))(function, *point)
            digest.update(str(closed.jaxpr).encode())
            for value in [*closed.consts, *_literals(closed.jaxpr)]:
                if not isinstance(value, jax.core.Tracer):
                    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
                    digest.update(str(value).encode() if is_key else np.asarray(value).tobytes())
    return digest.digest()


def _literals(jaxpr: Jaxpr) -> list[Any]:
    variables = [*jaxpr.outvars, *(variable for equation in jaxpr.eqns for variable in equation.invars)]
    found = [variable.val for variable in variables if isinstance(variable, Literal)]
    for equation in jaxpr.eqns:
        found += [value for inner in inner_jaxprs(equation.params) for value in _literals(inner)]
    return found
