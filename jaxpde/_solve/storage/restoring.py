"""A file holds no function. This takes them out of a solution, and puts them back from what the user passes again."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpde._methods.learned.curved import Sum, Whole
from jaxpde._methods.learned.features import sums_of
from jaxpde._methods.learned.network import NetworkSlice
from jaxpde._methods.regression.bases import AtTime
from jaxpde._problem import Bounds, Chart, Clock, Coordinates, Equation, Layer, Problem, layered, moving, on_clock
from jaxpde._scheme import GaussianScheme, Scheme
from jaxpde._solve.solution import Solution
from jaxpde._support import replaced


class Setting(eqx.Module):
    """What the solve chose in making its `Equation` of the problem."""

    chart: Chart
    x0: Float[Array, " d"]
    horizon: Float[Array, ""]
    velocity: Float[Array, " d"] | None
    edges: Bounds | None
    clock: Clock | None
    layer: Layer | None

    def applied(self, problem: Problem) -> Equation:
        """The chart has its functions."""
        equation = Equation(replaced(problem, coordinates=None if type(self.chart) is Chart else self.chart))
        if equation.stationary:
            equation = replaced(equation, horizon=self.horizon)
        equation = layered(equation, self.layer)
        if self.clock is not None and equation.calendar is not None:
            equation = on_clock(equation, self.clock, jax.vmap(self.clock.from_user)(equation.calendar.times)[0])
        return replaced(moving(equation, self.velocity), x0=self.x0, edges=self.edges)


class Own(NamedTuple):
    """The user's functions besides the problem's, read; or None."""

    coordinates: Any
    network: Any
    basis: Any
    scheme: Any


_HOLDERS = Coordinates, NetworkSlice, AtTime, Scheme, GaussianScheme, Sum, Whole


def _holders(tree: Any, kinds: Any = _HOLDERS) -> list[Any]:
    return [node for node in jax.tree.leaves(tree, lambda node: isinstance(node, kinds)) if isinstance(node, kinds)]


def stripped(solution: Solution) -> Solution:
    """With a `Setting` in place of its equation."""
    equation = solution._surface.equation
    setting = Setting(*(getattr(equation, field.name) for field in dataclasses.fields(Setting)))
    return replaced(solution, _surface=replaced(solution._surface, equation=setting))


def missing(solution: Solution) -> set[str]:
    """Those of `load`'s arguments that this solution from a file needs."""
    schemes = _holders(solution, (Scheme, GaussianScheme))
    needed = {
        "model": _holders(solution, NetworkSlice),
        "basis": _holders(solution, AtTime),
        "scheme": [own for own in schemes if own.sigma0 is None or getattr(own, "p", 0) is None],
        "coordinates": _holders(solution, Coordinates),
    }
    return {name for name, holders in needed.items() if holders}


def restored(solution: Solution, problem: Problem, own: Own) -> Solution:
    """For one member of a batch."""

    def with_chart(tree: Any) -> Any:
        return _mapped(lambda _: own.coordinates, tree, Coordinates)

    setting: Any = with_chart(solution._surface.equation)
    equation = setting.applied(problem)

    def filled(node: Any) -> Any:
        if isinstance(node, Whole):
            return Whole(equation.terminal)
        if isinstance(node, Sum):
            return sums_of(equation)[node.rank]
        if isinstance(node, NetworkSlice):
            return replaced(node, network=_stacked(own.network, len(node.level)))
        if isinstance(node, AtTime):
            basis = own.basis.seen_from(equation)
            return AtTime(_stacked(basis.function, len(node.t)), node.t, basis.regularity)
        if isinstance(node, Coordinates):
            return own.coordinates
        names = [name for name in ("p", "sigma0") if getattr(node, name, 0) is None]
        return with_chart(replaced(node, **{name: getattr(own.scheme, name) for name in names}))

    whole = _mapped(filled, replaced(solution, _surface=replaced(solution._surface, equation=None)), _HOLDERS)
    return replaced(whole, _surface=replaced(whole._surface, equation=equation))


def borrowed(solution: Solution) -> dict[str, Any]:
    """The parts of a whole solution that call the user's own functions, by the argument of `load` that gives those."""
    schemes = _holders(solution._analysis, (Scheme, GaussianScheme))
    surface = solution._surface.surface
    return {
        "model": surface if _holders(surface, NetworkSlice) else None,
        "basis": surface if _holders(surface, AtTime) else None,
        "scheme": next((scheme for scheme in schemes if not scheme.constant), None),
    }


def _mapped(function: Any, tree: Any, kinds: Any) -> Any:
    def on_node(node: Any) -> Any:
        return function(node) if isinstance(node, kinds) else node

    return jax.tree.map(on_node, tree, is_leaf=lambda node: isinstance(node, kinds))


def _stacked(function: Any, times: int) -> Any:
    """Each time step's slice has a copy of its constants."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (times, *jnp.shape(a))), function)
