"""What `solve` returns."""

import abc
import warnings
import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpde._methods import ErrorParts, FixedSteps, Sampler, Surface
from jaxpde._problem import Pattern
from jaxpde._scheme import Analysis, AnyScheme, Witness
from jaxpde._solve import doubts
from jaxpde._solve.bounds import Bounds, find_bounds, has_bounds
from jaxpde._solve.surface import UserSurface
from jaxpde._support import RESULTS, AccuracyWarning, brief, checks, message_of, table
from jaxpde._tracing import compiled, each, frozen, refuse_derivative, refuse_second_derivative, usual_rules

_ONLY_VALUE = (
    "Under Regression and Learned, only `value` has a derivative in the problem's parameters; `evaluate`, `gradient` "
    "and `hessian` come from a fit that is held fixed. Solve with x0 at the point of interest, or use Grid."
)
_SECOND_DERIVATIVE = (
    "A second derivative through `solve` is right only under `Grid` or `Tree`, with G and g smooth and no obstacle: "
    "autodiff misses what a kink or a change of control adds. Use `solution.hessian` for the second derivative in x0, "
    "or take differences of the first derivative."
)


# The corrected gradients of the solutions that are alive, by `id`. Each took a forward pass.
_gradients: dict[int, tuple[Array, Array]] = {}


def once_differentiable(tree: Any) -> Any:
    return refuse_second_derivative(tree, _SECOND_DERIVATIVE)


def trust_of(result: RESULTS, dtype: Any) -> Array:
    """One, or NaN after a failure. As a factor, it makes derivatives NaN too, not zero."""
    return jnp.where(result == RESULTS.successful, 1, jnp.nan).astype(dtype)


class LazyAnalysis(eqx.Module):
    """An analysis that the solve did not need, so that it is made only if it is read."""

    @abc.abstractmethod
    def __call__(self, solved: UserSurface) -> Analysis: ...


class Solution(eqx.Module):
    """The solution at `(0, x0)` and around it.

    For a system, the values, errors and derivatives have a first axis for the components. A stationary solution is
    the same at every `t`.

    Attributes:
        value: The best estimate of `u(0, x0)`, extrapolated or corrected. NaN if the solve failed. For an ergodic
            problem it is λ.
        error: An estimate of `abs(value - u(0, x0))` from all sources, meant to hold 19 times in 20.
        error_parts: The three terms of `error`: `time_step`, `model` and `sampling`.
        estimate: `value` as it stood before any failure was declared, such as an unmet tolerance.
        scheme_value: The scheme's own `u_h(0, x0)` at `steps`, untouched. Under `Grid`, that of its finest run.
        result: `RESULTS.successful`, or the cause of failure.
        method: The name of the method.

    Example:
        ```python
        print(solution.value, solution.error)
        print(solution.gradient, solution.gradient_error)
        print(solution.evaluate(0.5, 0.3), solution.error_at(0.5, 0.3))
        ```
    """

    value: Float[Array, ""]
    error: Float[Array, ""]
    error_parts: ErrorParts
    estimate: Float[Array, ""]
    scheme_value: Float[Array, ""]
    result: RESULTS
    method: str = eqx.field(static=True)
    _analysis: Analysis | LazyAnalysis
    _steps: FixedSteps | Array
    _surface: UserSurface
    _x0: Float[Array, " d"]
    _sensitivity: Float[Array, ""]
    _sampler: Sampler | None

    @property
    def _horizon(self) -> Float[Array, ""]:
        return frozen(self._surface.equation.horizon)

    @property
    def steps(self) -> Any:
        """The number of time steps. If `Grid` chose it, it is an array under `jit` and for a batch.

        For a stationary problem under `Grid`, it is the number of Newton's iterations.
        """
        if isinstance(self._steps, FixedSteps):
            return self._steps.count
        known = checks.concrete(self._steps)
        return self._steps if known is None or known.ndim else int(known)

    @property
    def analysis(self) -> Analysis:
        """The check of the scheme's monotonicity on the values that the solve met."""
        pending = isinstance(self._analysis, LazyAnalysis)
        return _analysed(self._analysis, self._surface, self._horizon) if pending else self._analysis  # type: ignore[arg-type, return-value]

    @property
    def scheme(self) -> AnyScheme:
        """The scheme that was run. Under `Grid`, the one that suits the solution that it found."""
        return self.analysis.scheme

    @property
    def gradient(self) -> Float[Array, " d"]:
        """`Du(0, x0)`, extrapolated or corrected as `value` is. It is computed when it is first read."""
        found = doubts.plain_gradient(self._surface, self._x0) if self._sampler is None else self._corrected()[0]
        return _scaled(found, self._trust())

    @property
    def gradient_error(self) -> Float[Array, " d"]:
        """As `error`, for each entry of `gradient`."""
        if self._sampler is not None:
            return _scaled(self._corrected()[1], self._finite())
        return _scaled(doubts.plain_gradient_error(self._surface, self._x0), self._finite())

    def _corrected(self) -> tuple[Array, Array]:
        if (found := _gradients.get(id(self))) is None:
            assert self._sampler is not None
            found = doubts.corrected_gradient(self._surface, self._sampler, self._x0, self.estimate)
            if not isinstance(found[0], jax.core.Tracer):
                _gradients[id(self)] = found
                weakref.finalize(self, _gradients.pop, id(self), None)
        return found

    @property
    def hessian(self) -> Float[Array, "d d"]:
        """`D²u(0, x0)`, from the method's approximation of `u`. It has no error estimate."""
        return _derivatives(self._surface, 0 * self._horizon, self._x0, self._trust())[2]

    @property
    def bounds(self) -> Bounds | None:
        """With an `Exercise` or an obstacle and a linear G, two bounds on `u(0, x0)`; else None.

        They are simulated each time that this is read, which takes seconds.
        """
        equation = self._surface.equation
        return find_bounds(equation, self._surface.surface, self._finite()) if has_bounds(equation) else None

    def covers(self, t: Any, x: Any) -> Bool[Array, ""]:
        """Whether `(t, x)` lies in the region that the solve covered.

        Args:
            t: The time.
            x: The state, of shape `(d,)`.
        """
        return _covers(self._surface, self._horizon, *self._point(t, x))

    def evaluate(self, t: Any, x: Any, *, extrapolate: bool = False) -> Float[Array, ""]:
        """`u(t, x)` at one point; use `jax.vmap` for many, and `jax.grad` or `jax.hessian` for derivatives.

        On a date it is `u` just before the event. Outside the domain or the covered region it is NaN, and so are
        its derivatives, unless `extrapolate` is set. `error_at` says how far to trust it.

        Args:
            t: The time.
            x: The state, of shape `(d,)`.
            extrapolate: Whether to answer outside the covered region too.
        """
        t, x, trust = self._query(t, x, extrapolate, self._trust())
        return _evaluate(self._surface, t, x) * trust

    def error_at(self, t: Any, x: Any, *, extrapolate: bool = False) -> Float[Array, ""]:
        """As `error`, for `evaluate(t, x)`; and NaN where that is.

        Under `Learned` and `Regression` it simulates some paths from the point, which takes a fraction of a second.

        Args:
            t: The time.
            x: The state, of shape `(d,)`.
            extrapolate: Whether to answer outside the covered region too.
        """
        t, x, trust = self._query(t, x, extrapolate, self._finite())
        if self._sampler is None:
            return doubts.plain_error_at(self._surface, t, x) * trust
        return doubts.sampled_error_at(self._surface, self._sampler, t, x) * trust

    def derivatives(self, t: Any, x: Any, *, extrapolate: bool = False) -> tuple[Array, Array, Array]:
        """`u`, `Du` and `D²u` at one point: the generator's `y`, `z` and `gamma`. Otherwise like `evaluate`.

        Args:
            t: The time.
            x: The state, of shape `(d,)`.
            extrapolate: Whether to answer outside the covered region too.
        """
        return _derivatives(self._surface, *self._query(t, x, extrapolate, self._trust()))

    def _witness(self, t: Array, x: Array) -> Witness:
        """What G was given at this point, even if the solve then failed."""
        return Witness(t, x, *_derivatives(self._surface, t, x, jnp.ones_like(t)))

    def _query(self, t: Any, x: Any, extrapolate: bool, trust: Array) -> tuple[Array, Array, Array]:
        t, x = self._point(t, x)
        if not extrapolate:
            covered = self.covers(t, x)
            trust = jnp.where(covered, trust, jnp.nan)
            if checks.concrete(~covered):
                warnings.warn(
                    f"(t={brief(t)}, x={brief(x)}) is outside the region that the solve covered, so the answer is "
                    "NaN. Within the walls, solve with `region=Region(x=(low, high))`, or pass "
                    "`extrapolate=True`.",
                    AccuracyWarning,
                    stacklevel=3,
                )
        return t, x, trust

    def _finite(self) -> Array:
        return trust_of(self.result, self.value.dtype)

    def _trust(self) -> Array:
        return (1 + refuse_derivative(self._sensitivity, _ONLY_VALUE)) * self._finite()

    def _point(self, t: Any, x: Any) -> tuple[Array, Array]:
        if self._x0.ndim > 1:
            raise ValueError("This Solution holds a batch of solves. Call its methods under jax.vmap.")
        t, x, d = checks.real_array("t", t), checks.real_array("x", x), len(self._x0)
        if t.ndim or x.ndim > 1 or x.size != d:
            raise ValueError(
                f"Expected one point, a scalar `t` and an `x` of length {d}, but their shapes are {t.shape} and "
                f"{x.shape}. For many points, use jax.vmap."
            )
        return t.astype(self.value.dtype), x.reshape(d).astype(self.value.dtype)

    def __repr__(self) -> str:
        parts = ", ".join(f"{name.replace('_', ' ')} {brief(size, 2)}" for name, size in vars(self.error_parts).items())
        settled = self._surface.equation.stationary and self._sampler is None
        settings = [self.method, f"{self.steps} {'iterations' if settled else 'steps'}", *self._surface.settings()]
        rows = {
            "value": brief(self.value, 8),
            "error": f"{brief(self.error, 2)} ({parts})",
            "method": ", ".join(settings),
        }
        if isinstance(self._analysis, Analysis):
            rows |= {name: text for name, text in self._analysis.rows().items() if name in ("monotone", "degenerate")}
        failed = checks.concrete(self.result != RESULTS.successful)
        if failed is not None and not failed.ndim and failed:
            rows["failed"] = message_of(self.result)
        return table(rows)


@usual_rules()
def _scaled(array: Array, factor: Array) -> Array:
    """`factor` has only the axes of a batch."""
    return array * jnp.expand_dims(factor, tuple(range(factor.ndim, array.ndim)))


@compiled(optimise=False)
def _analysed(pending: LazyAnalysis, solved: UserSurface, horizon: Array) -> Analysis:
    return jax.vmap(_analysed)(pending, solved, horizon) if horizon.ndim else pending(solved)


@compiled(optimise=False)
def _derivatives(surface: UserSurface, t: Array, x: Array, trust: Array) -> tuple[Array, Array, Array]:
    """Computed on request, so that a solve does not wait for them to compile."""
    if trust.ndim:
        return jax.vmap(_derivatives)(surface, t, x, trust)
    full, jets = Pattern.full(len(x)), (Surface if surface.equation.updated else UserSurface).jets

    def own(surface: UserSurface) -> tuple[Array, Array, Array]:
        ((y,), (z,), (gamma,)), _ = jets(surface, t, x[None], full)
        return trust * y, trust * z, trust * full.matrix(gamma)

    return each(own, surface, surface.equation.components)


@compiled(optimise=False)
def _evaluate(surface: UserSurface, t: Array, x: Array) -> Array:
    return each(lambda own: own(t, x), surface, surface.equation.components)


@compiled(optimise=False)
def _covers(surface: UserSurface, horizon: Array, t: Array, x: Array) -> Array:
    slack = 4 * jnp.finfo(t.dtype).eps * horizon
    return (surface.equation.stationary | ((t >= -slack) & (t <= horizon + slack))) & surface.covers(t, x)
