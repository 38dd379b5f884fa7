"""How a solve can end: result codes, the exception and the warnings."""

from typing import Any

import equinox as eqx
from jax.typing import ArrayLike

from jaxpde._support.checks import concrete


class RESULTS(eqx.Enumeration):
    """Outcome of a solve. `RESULTS[solution.result]` is the message.

    Example:
        ```python
        if solution.result != jp.RESULTS.successful:
            print(jp.RESULTS[solution.result])
        ```
    """

    successful = ""
    terminal_not_finite = (
        "The terminal function returned NaN or infinity. Make it finite wherever the state can go, "
        "for example by solving in log coordinates."
    )
    generator_not_finite = (
        "The generator, or its derivative, returned NaN or infinity. Guard its divisions, logarithms and square roots."
    )
    not_parabolic = (
        "The equation is not parabolic: the generator decreases in gamma. The convention is "
        "-u_t - G = 0, so the heat equation has G = +trace(gamma) / 2; check the sign. If it is wrong only where "
        "the state never goes, use `Grid()` in up to three dimensions, or clip the diffusion there, as in "
        "jnp.maximum(x, 0)."
    )
    invalid_scheme = (
        "The scheme is not valid on the states met. Keep p strictly between 0 and 1, sigma0 finite and "
        "invertible, and epsilon non-negative; or leave `scheme` out."
    )
    diverged = (
        "The computation blew up. Raise `steps`, leave `scheme` out if you gave one, and check that the "
        "generator and the terminal function stay finite wherever the state can go. In up to three dimensions, "
        "use `Grid()`, which follows a diffusion that varies; in more, solve outside `jit` or use `Learned`."
    )
    drift_too_strong = (
        "The computation blew up because the drift, or its mean reversion, is too strong for the time step. Raise "
        "`steps`. With mean reversion, also lower `Tree(width=...)`, so that the lattice stays where the state goes. "
        "In up to three dimensions, `Grid()` has no such limit."
    )
    lattice_too_narrow = (
        "The edge of the truncated lattice affects the answer, because the drift or the diffusion "
        "carries the state that far. Raise `Tree(width=...)`, or use `Grid()`, which finds its own domain."
    )
    tolerance_not_met = (
        "The refinement budget ran out before `error` fell below `tol`. Raise `tol` or `budget`, or pass "
        "`throw=False` and read what was reached from `estimate` and `error`."
    )
    blows_up = (
        "The solution itself blows up before time 0, however short the steps. Shorten `horizon`, or check the signs of "
        "the terms that grow faster than linearly."
    )
    grid_too_narrow = (
        "The answer depends on states further out than any grid that was tried, so it may be infinite or not unique. "
        "Check how fast the generator and the terminal function grow, or solve in `coordinates` that tame them."
    )
    grid_diverged = (
        "The computation on the grid blew up, though the solution does not seem to. Leave `steps` out or raise it, "
        "raise `Grid(nodes=...)`, and check that the generator stays finite along the solution; or use `Tree()`."
    )
    negative_rate = "The `rate` of some jumps is negative where the state goes. Write it as jnp.maximum(rate, 0)."
    invalid_walls_or_dates = (
        "`x0` is outside the domain, a `Between` is empty, a date is not between 0 and the horizon, there are "
        "too few `steps` to land on the dates, or some of more than three events share a traced date. Build the same "
        "`Problem` outside `jit` to see which."
    )
    no_stationary_solution = (
        "The stationary problem has no stable, finite solution: its paths are not discounted or stopped and never come "
        "to rest, or its value is infinite. Check the sign and the size of the discount, as in `G = ... - rate * y`. "
        "For a long-run mean, pass `ergodic=True`, and see that something holds the state in. If zero is an unstable "
        "solution, give a `guess`. `Grid` also gives up on some plants with no noise, and on several goals with "
        "little or no discount; then use `Learned()`."
    )
    paths_never_end = (
        "Too many paths are neither discounted nor stopped in the time that `Learned` follows them, so the answer "
        "depends on the far field or on rare events. Add a discount or an outer wall, or use `Grid()` in up to three "
        "dimensions."
    )
    reads_other_hessian = (
        "A component of the generator reads another component's `gamma`. Each may read all of `y` and `z`, but only "
        "its own `gamma[k]`. Build the same `Problem` outside `jit` to see which."
    )
    not_concave = (
        "The generator falls as a curvature rises through zero, as Merton's -(theta * z)**2 / (2 * gamma) does, so it "
        "holds only for a strictly concave solution (or a strictly convex one). But the terminal function has a kink, "
        "a jump, a straight part or a bend the other way. Bound the control and maximise over it, as `models.control` "
        "does; or solve for the convex conjugate of `u`. See 'Utilities that are not concave' in the manual."
    )


# A member of `RESULTS`. Type checkers take the members for the strings that define them.
Code = Any


def message_of(result: Code) -> str:
    messages: Any = RESULTS
    return messages[result]


def known_to_be(result: Code, *codes: Code) -> bool:
    """False under `jit` and `vmap`, where the result is not known yet."""
    return any(concrete(result == code) for code in codes)


def known_failure(result: RESULTS) -> bool:
    return bool(concrete(result != RESULTS.successful))


def first_failure(*checks: tuple[ArrayLike, Code]) -> Code:
    """The code of the first check whose condition holds, or `successful`."""
    result: Code = RESULTS.successful
    for failed, code in reversed(checks):
        result = RESULTS.where(failed, code, result)
    return result


class SolveError(RuntimeError):
    """A computation failed. `result` is its code in `RESULTS`.

    Args:
        message: The cause and the remedy.
        result: The code.

    Example:
        ```python
        try:
            jp.solve(jp.Problem(lambda t, x, y, z, gamma: -gamma[0, 0], wave, x0=0.0, horizon=1.0), jp.Tree())
        except jp.SolveError as failure:
            print(failure.result == jp.RESULTS.not_parabolic)
        ```
    """

    def __init__(self, message: str, result: RESULTS | None = None) -> None:
        super().__init__(message)
        self.result = result


class BadInputError(SolveError, ValueError):
    """Bad input that shows only once the user's functions are evaluated, so it is of both kinds."""


class MonotonicityWarning(UserWarning):
    """The scheme had a negative weight, so the convergence theorem does not cover the result.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings(action="ignore", category=jp.MonotonicityWarning):
            print(jp.solve(problem, steps=8, scheme=jp.Scheme(0.3, 0.3)).analysis.monotone)
        ```
    """


class AccuracyWarning(UserWarning):
    """The result is less accurate than it may look: a poor basis, or a query outside the solved region.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
            print(solution.evaluate(0.0, 100.0))  # NaN: the solve did not go that far.
        ```
    """
