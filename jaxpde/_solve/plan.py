"""From a request to the task that its method runs."""

from typing import Any, NamedTuple

from jaxpde._methods import Grid, GridTask, Task
from jaxpde._problem import Bounds, Equation, FromPole, Layer, LogCoordinates, Problem, Region, layered
from jaxpde._scheme import (
    STRONG_REVERSION,
    AnyScheme,
    Preview,
    box_of_starts,
    find_edges,
    find_layer,
    look_ahead,
    may_have_layer,
    paced,
    raise_bad_input,
)
from jaxpde._solve.request import Request
from jaxpde._support import Devices, Stream, checks, replaced
from jaxpde._tracing import Branches, compiled, frozen


class Plan(NamedTuple):
    """`request` has the method and the steps to run. `Grid` has no `preview`, since it does not run the scheme."""

    request: Request
    task: Any
    preview: Preview | None


def make_plan(request: Request) -> Plan:
    problem, method, scheme = request.problem, request.method, request.scheme
    layer = _layer_of(problem) if scheme is None and method.resolves_layers else None
    if isinstance(method, Grid):
        return Plan(request, GridTask(*_pose(problem, layer, request.starts), request.steps, request.progress), None)
    steps, devices = request.steps or method.default_steps(problem), Devices(getattr(method, "mesh", None))
    preview, equation, stream = _probe(
        problem, layer, scheme, steps, request.starts, request.probed, request.key, method.confines, method.slots(steps)
    )
    if request.throw:
        raise_bad_input(preview, equation)
    found = scheme or preview.scheme, preview.cloud, preview.starts, preview.asked, preview.size
    task = Task(equation, *found, stream, steps, request.progress, devices)
    if checks.concrete(preview.reversion > STRONG_REVERSION):
        method, needed = method.for_reversion(task, float(preview.reversion))
        if request.steps is None and needed > steps:
            return make_plan(request._replace(method=method, steps=needed))
    return Plan(request._replace(method=method, steps=steps), replaced(task, traits=method.inspect(task)), preview)


def _layer_of(problem: Problem) -> Layer | None:
    """Under `jit` it may turn out not to be `present`."""
    chart = problem.coordinates
    layer = _layer(problem._in(chart.in_logarithms(LogCoordinates(False)) if isinstance(chart, FromPole) else None))
    return layer if layer and checks.may_be(layer.present) else None


@compiled(optimise=False)
def _layer(problem: Problem) -> Layer | None:
    equation = frozen(Equation(problem))
    return find_layer(equation) if may_have_layer(equation) else None


@compiled(optimise=False)
def _pose(problem: Problem, layer: Layer | None, starts: Region) -> tuple[Equation, Branches | None, Bounds]:
    equation, branches = layered(Equation(problem), layer), None
    if problem._branches is not None:
        branches = Branches(*(own and Equation(replaced(problem, generator=own)) for own in problem._branches))
        equation = replaced(equation, horizon=branches.main.horizon)
    return equation, branches, box_of_starts(frozen(equation), frozen(starts), Stream.from_key(None))


@compiled(optimise=False)
def _probe(
    problem: Problem,
    layer: Layer | None,
    scheme: AnyScheme | None,
    steps: int,
    starts: Region,
    probed: Region,
    key: Any,
    confines: bool,
    slots: int | None,
) -> tuple[Preview, Equation, Stream]:
    """The probes have a fixed key, so that the scheme does not vary with the user's."""
    equation = paced(layered(Equation(problem), layer), slots, by_diffusion=scheme is None)
    if confines:
        equation = replaced(equation, edges=find_edges(frozen(equation)))
    return *look_ahead(equation, scheme, steps, starts, probed, None, key is not None, confines), Stream.from_key(key)
