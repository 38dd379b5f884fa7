"""`analyse`: the check of monotonicity, with no solve."""

from jaxtyping import Array

from jaxpde._methods import Method
from jaxpde._problem import Equation, Problem, Region, as_region
from jaxpde._scheme import Analysis, AnyScheme, Preview, assess, checked, find_edges, look_ahead
from jaxpde._solve.request import check_plain, default_method, read_functions
from jaxpde._support import checks, replaced
from jaxpde._tracing import compiled, frozen, usual_rules


@usual_rules()
def analyse(
    problem: Problem,
    scheme: AnyScheme | None = None,
    *,
    steps: int | None = None,
    region: Region | None = None,
    key: Array | None = None,
) -> Analysis:
    """Checks a scheme's monotonicity at probe points, or recommends a scheme if none is given.

    Args:
        problem: The equation.
        scheme: The scheme to check.
        steps: The number of time steps. By default, what `Tree` or `Learned` would take.
        region: Where to probe, in place of the default for each argument that it bounds.
        key: Varies the probes. Without one, they are the same each time.

    Example:
        ```python
        print(jp.analyse(problem, steps=32))
        ```
    """
    check_plain(problem, scheme, "analyse")
    method = default_method(problem, scheme)
    key, region = None if key is None else checks.prng_key(key), as_region(region)
    steps = method.default_steps(problem) if steps is None else checks.whole_number("steps", steps)
    return checked(*_analyse(*read_functions(problem, scheme, region), steps, region, key, method))


@compiled(optimise=False)
def _analyse(
    problem: Problem, scheme: AnyScheme | None, steps: int, region: Region, key: Array | None, method: Method
) -> tuple[Preview, Analysis]:
    equation = frozen(Equation(problem))
    equation = replaced(equation, edges=find_edges(equation)) if method.confines else equation
    preview, equation = look_ahead(equation, scheme, steps, Region(), region, key, method.random, method.confines)
    return preview, assess(equation, preview.scheme, preview.probes, equation.horizon / steps)
