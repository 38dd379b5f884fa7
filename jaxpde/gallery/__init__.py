"""Named problems with reference values. Each is built on request, in the precision that JAX is then set to."""

import difflib
from collections.abc import Callable
from functools import partial

from jaxpde.gallery import _benchmarks, _beyond, _contracts, _models, _paper, _structured, _textbook
from jaxpde.gallery._entry import Entry

__all__ = ["Entry", "describe", "load", "names"]

_ENTRIES: dict[str, tuple[str, Callable[[], Entry]]] = {
    "example-6.1": ("d=3, variance between 1 and 2", _paper.example_1),
    "example-6.1-var4": ("d=3, variance between 1 and 4", partial(_paper.example_1, 4)),
    "example-6.1-var6": ("d=3, variance between 1 and 6", partial(_paper.example_1, 6)),
    "example-6.1-degenerate": ("d=3, variance between 0 and 2", partial(_paper.example_1, low=0)),
    "example-6.1-epsilon": (
        "the same with volatility at least 0.01",
        partial(_paper.example_1, low=0, epsilon=0.01),
    ),
    "example-6.2": ("d=4, two full diffusion matrices that vary with (t, x)", _paper.example_2),
    "example-6.3": ("d=12, variance between 1 and 2", _paper.example_3),
    "example-6.3-no-source": ("the same with f=0", _paper.example_3_without_source),
    "example-6.4": ("d=12, an Isaacs equation", _paper.example_4),
    "example-6.5": ("d=12, a coupled FBSDE", _paper.example_5),
    "example-6.6": ("d=12, variance between 0 and 2", _paper.example_6),
    "example-6.7": ("d=10, diffusion between two matrices", _paper.example_7),
    "example-6.8": ("d=10, a tridiagonal generator", _paper.example_8),
    **{
        f"geometric-spread-{d}": (
            f"d={d}, call spread on a geometric mean, uncertain volatility",
            partial(_benchmarks.geometric_spread, d),
        )
        for d in (1, 2, 5, 10, 20)
    },
    "mean-of-spreads": ("d=8, mean of call spreads, uncertain volatility", _benchmarks.mean_of_spreads),
    "three-waves-20": ("d=20, three waves in random directions", partial(_benchmarks.three_waves, 20)),
    "three-waves-100": ("d=100, three waves in random directions", partial(_benchmarks.three_waves, 100)),
    "quadratic-control-1": ("d=100, drift control with λ=1", partial(_benchmarks.quadratic_control, 1)),
    "quadratic-control-10": ("d=100, drift control with λ=10", partial(_benchmarks.quadratic_control, 10)),
    "allen-cahn": ("d=100, the Allen-Cahn equation", _benchmarks.allen_cahn),
    "outperformer": ("d=2, uncertain volatilities and correlation", _models.outperformer),
    "outperformer-spread": ("d=2, uncertain volatilities, correlation -0.5", _models.outperformer_spread),
    "call-spread-upper": ("d=1, upper price with interest", partial(_models.call_spread, "upper")),
    "call-spread-lower": ("d=1, lower price with interest", partial(_models.call_spread, "lower")),
    "barenblatt": ("d=100, upper price of the sum of squared prices", _models.barenblatt),
    "merton": ("d=1, portfolio choice with exponential utility", _models.merton),
    "no-leverage": ("d=10, portfolio choice with nine volatility factors", _models.no_leverage),
    **{f"bender-zhang-{d}": (f"d={d}, a coupled FBSDE", partial(_models.bender_zhang, d)) for d in (10, 100)},
    **{
        f"american-put-{d}": (f"d={d}, American put on the product of the prices", partial(_models.american_put, d))
        for d in (1, 5, 10, 20)
    },
    "max-call": ("d=20, a call on the best of twenty assets", _structured.max_call),
    "dense-regulator": ("d=40, a linear-quadratic regulator with dense matrices", _structured.dense_regulator),
    "chain": ("d=20, steering a chain of double wells", _structured.chain),
    "heston-factors": ("d=5, a call under four square-root variance factors", _structured.heston_factors),
    "heston-call": ("d=2, a call under stochastic volatility", _textbook.heston_call),
    "cir-bond": ("d=1, a 20-year bond under a square-root rate", _textbook.cir_bond),
    "asian-call": ("d=2, a call on the running average", _textbook.asian_call),
    "consumption": ("d=1, Merton's consumption and saving", _textbook.consumption),
    "burgers": ("d=1, Burgers' equation beside its shock", _textbook.burgers),
    **{
        f"barrier-call-{d}": (f"d={d}, an up-and-out call on the geometric mean", partial(_contracts.barrier_call, d))
        for d in (1, 10)
    },
    "dividend-call": ("d=1, a call on a share that pays cash", _contracts.dividend_call),
    **{
        f"bermudan-max-call-{d}": (
            f"d={d}, a call on the best asset, with nine dates",
            partial(_contracts.bermudan_max_call, d),
        )
        for d in _contracts.MAX_CALL_INTERVALS
    },
    **{f"merton-jumps-{d}": (f"d={d}, a put on prices that crash", partial(_contracts.merton_put, d)) for d in (1, 10)},
    "perpetual-put": ("d=1, an American put that never expires", _beyond.perpetual_put),
    "growth": ("d=1, Ramsey's economy with risky capital, for ever", _beyond.growth),
    **{
        f"ergodic-wells-{d}": (f"d={d}, the long-run cost of steering", partial(_beyond.ergodic_wells, d))
        for d in (1, 10)
    },
    "committor-10": ("d=10, the chance of meeting one sphere before another", partial(_beyond.committor, 10)),
    **{f"regimes-{d}": (f"d={d}, a call under two regimes of volatility", partial(_beyond.regimes, d)) for d in (1, 5)},
}


def names() -> list[str]:
    """The names that `load` accepts.

    Example:
        ```python
        print("heston-call" in jp.gallery.names())
        ```
    """
    return list(_ENTRIES)


def describe(name: str) -> str:
    """One line about a problem.

    Args:
        name: One of `names()`.

    Example:
        ```python
        print(jp.gallery.describe("heston-call"))
        ```
    """
    return _find(name)[0]


def load(name: str) -> Entry:
    """Builds a problem, with its reference value.

    Args:
        name: One of `names()`.

    Example:
        ```python
        print(jp.gallery.load("heston-call").reference)  # ≈ 8.8949
        ```
    """
    return _find(name)[1]()


def _find(name: str) -> tuple[str, Callable[[], Entry]]:
    if name not in _ENTRIES:
        nearest = difflib.get_close_matches(str(name), _ENTRIES, cutoff=0.3)
        hint = f"The nearest names are {', '.join(nearest)}." if nearest else "`jaxpde list` shows them all."
        raise ValueError(f"The gallery has no problem named {name!r}. {hint}")
    return _ENTRIES[name]
