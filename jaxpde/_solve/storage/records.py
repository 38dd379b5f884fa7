"""A solution as JSON and a list of arrays. Only the kinds of record that are listed here are ever built from a file.

The names of these kinds and of their fields are the file format. Changing one needs a new `archive.VERSION`, and a step
in upgrades.py.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpde._methods.base import ErrorParts, FixedSteps
from jaxpde._methods.grid.axes import Warp
from jaxpde._methods.grid.errors import Rivals
from jaxpde._methods.grid.form import Form as Unknown
from jaxpde._methods.grid.surface import GridSurface
from jaxpde._methods.learned.atlas import Atlas
from jaxpde._methods.learned.blend import Blend
from jaxpde._methods.learned.curved import Extreme, Form, Sum, Whole
from jaxpde._methods.learned.features import Features
from jaxpde._methods.learned.links import Graph, Links
from jaxpde._methods.learned.model import Model
from jaxpde._methods.learned.network import NetworkSlice
from jaxpde._methods.learned.periods import Periods
from jaxpde._methods.learned.quadratic import Quadratic
from jaxpde._methods.learned.ridges import Motion, Ridges, Shape
from jaxpde._methods.learned.tables import Tables
from jaxpde._methods.regression.algorithm import Fitted
from jaxpde._methods.regression.bases import AtTime, Cells, Expansion, Monomials
from jaxpde._methods.sampling import Coverage, Sampler, Slices
from jaxpde._methods.tree.extrapolation import Extrapolated
from jaxpde._methods.tree.lattice import Lattice
from jaxpde._methods.tree.snapshots import Snapshots
from jaxpde._problem import Chart, Clock, Coordinates, Exponential, FromPole, InExponential, Layer, LogCoordinates, Pole
from jaxpde._scheme import Analysis, Cloud, GaussianScheme, Local, Scheme, Witness
from jaxpde._solve.grid_analysis import GridAnalysis
from jaxpde._solve.solution import Solution
from jaxpde._solve.storage.restoring import Setting
from jaxpde._solve.surface import UserSurface
from jaxpde._support import RESULTS, Stream
from jaxpde._tracing import Pool, Traced

_OF_ALL = Solution, ErrorParts, FixedSteps, UserSurface, Setting, Clock, Layer, Chart, LogCoordinates, Coordinates
_OF_SCHEMES = Analysis, Witness, Scheme, GaussianScheme, Exponential, InExponential, Pole, FromPole
_OF_GRID_AND_TREE = GridSurface, GridAnalysis, Rivals, Warp, Extrapolated, Snapshots, Lattice, Local
_OF_SAMPLING = Sampler, Stream, Coverage, Cloud, Slices, NetworkSlice, Fitted, Expansion, Monomials, Cells, AtTime
_OF_LEARNED = Model, Periods, Quadratic, Atlas, Tables, Links, Graph, Ridges, Shape, Motion, Features
_OF_FEATURES = Form, Sum, Whole, Extreme, Blend
_KINDS: dict[str, Any] = {"Unknown": Unknown} | {
    kind.__name__: kind
    for kind in (*_OF_ALL, *_OF_SCHEMES, *_OF_GRID_AND_TREE, *_OF_SAMPLING, *_OF_LEARNED, *_OF_FEATURES)
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
# No count in a solution is larger than this.
_LARGEST = 2**40


def _fields(kind: Any) -> list[str]:
    return list(kind._fields) if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]


def _results() -> list[str]:
    return list(RESULTS._name_to_item)  # type: ignore[attr-defined]


def encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Its arrays are appended to the list. What is read from the user's functions is left out, as None."""
    if value is None or isinstance(value, Traced | Pool):
        return None
    if isinstance(value, bool | int | str):
        return value
    if eqx.is_array(value) or isinstance(value, float):
        arrays.append(np.asarray(value))
        return {"array": str(len(arrays) - 1)}
    if isinstance(value, type(RESULTS.successful)):
        return {"result": encoded(jax.tree.leaves(value)[0], arrays), "names": _results()}
    if type(value) in (tuple, list):
        return {type(value).__name__: [encoded(item, arrays) for item in value]}
    if type(value) not in _NAMES:
        raise TypeError(f"This solution holds a {type(value).__name__}, which cannot be saved.")
    fields = {name: getattr(value, name) for name in _fields(type(value))}
    if isinstance(value, NetworkSlice):
        fields["parameters"] = jax.tree.leaves(value.parameters)
    fields = {name.lstrip("_"): encoded(field, arrays) for name, field in fields.items()}
    return {"kind": _NAMES[type(value)], "fields": fields}


def decoded(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    match node:
        case int() if abs(node) > _LARGEST:
            raise ValueError(f"the header claims a count of {node}")
        case None | bool() | int() | str():
            return node
        case {"array": name}:
            return jnp.asarray(arrays[name])
        case {"result": {"array": name}, "names": list(names)}:
            codes = np.array([_results().index(own) for own in names], np.int32)[arrays[name]]
            return jax.tree.map(lambda _: jnp.asarray(codes), RESULTS.successful)
        case {"tuple": list(items)}:
            return tuple(decoded(item, arrays) for item in items)
        case {"list": list(items)}:
            return [decoded(item, arrays) for item in items]
        case {"kind": str(name), "fields": dict(fields)}:
            kind = _KINDS[name]
            return _built(kind, {field: decoded(fields[field.lstrip("_")], arrays) for field in _fields(kind)})
    raise ValueError("the header has an entry of no known kind")


def _built(kind: Any, fields: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**fields)
    record = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(record, name, value)
    return record
