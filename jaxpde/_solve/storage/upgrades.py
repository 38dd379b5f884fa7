"""The steps that bring a file of an older format up to the present one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

# In format 1 the links' clock always had this warp.
_OLD_WARP = 3.0


def upgrade(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """In place."""
    if header["version"] < 2:
        for fields in _records(header["solution"], "Links"):
            arrays["warp"] = np.full_like(arrays[fields["height"]["array"]], _OLD_WARP)
            fields["warp"] = {"array": "warp"}
    if header["version"] < 3:
        for fields in _records(header["solution"], "Quadratic"):
            fields["exponents"] = None
    if header["version"] < 4:
        for fields in _records(header["solution"], "Quadratic"):
            fields["warp"] = fields["guides"] = None
    if header["version"] < 6:
        for fields in _records(header["solution"], "Tables"):
            fields["axes"] = None
    if header["version"] < 7:
        for fields in _records(header["solution"], "Setting"):
            fields["layer"] = None
        for fields in _records(header["solution"], "Quadratic"):
            fields["steep"] = None


def _records(node: Any, kind: str) -> Iterator[dict[str, Any]]:
    """The fields of each record of this kind."""
    if isinstance(node, dict) and node.get("kind") == kind:
        yield node["fields"]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _records(child, kind)
