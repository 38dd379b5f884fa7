"""What all the pictures share."""

from typing import Any


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from error
    return pyplot


def axes_or_new(given: Any, count: int = 1) -> Any:
    if given is not None:
        return given
    return _pyplot().subplots(1, count, figsize=(3 + 3 * count, 3.8 if count == 1 else 3.2), layout="constrained")[1]


def check_type(name: str, value: Any, kind: type, origin: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be what `{origin}` returned, not a {type(value).__name__}.")
