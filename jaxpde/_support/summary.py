"""Short text for arrays that may be long, batched or traced."""

from typing import Any

import numpy as np

from jaxpde._support.checks import concrete

# Longer arrays show their two ends only.
_LONGEST = 6
# The width of the first column of a table.
_NAMES = 10


def brief(value: Any, digits: int = 4) -> str:
    if callable(value):
        return "a function of (t, x)"
    array = concrete(value)
    if array is None:
        return f"<traced {value.dtype}{list(value.shape)}>"
    if array.dtype == bool:
        return str(array.tolist())
    if array.ndim == 1 and array.size > 1 and np.ptp(array) == 0:
        return f"{array[0]:.{digits}g} (all {array.size})"
    formatter: Any = {"float_kind": lambda number: f"{number:.{digits}g}"}
    text = np.array2string(array, threshold=_LONGEST, edgeitems=2, separator=", ", formatter=formatter)
    return text.replace("\n", "")


def table(rows: dict[str, str]) -> str:
    return "\n".join(f"{name:<{_NAMES}}  {text}" for name, text in rows.items())
