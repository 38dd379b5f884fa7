"""Imports point down the rooms of docs/architecture.md."""

import re

from helpers import ROOT

ROOMS = ["_tracing", "_support", "_problem", "_scheme", "_methods", "_solve", "models", "gallery", "plot", "_cli"]


def test_imports_point_down():
    for path in ROOT.glob("jaxpde/**/*.py"):
        parts, source = path.relative_to(ROOT / "jaxpde").with_suffix("").parts, path.read_text()
        if parts[0] in ROOMS:
            imported = re.findall(r"from jaxpde(?:\.| import )(\w+)", source)
            assert all(ROOMS.index(name) <= ROOMS.index(parts[0]) for name in imported), path
        else:
            assert parts in [("__init__",), ("__main__",)]
        if parts[0] == "_methods" and parts[1] != "__init__":
            assert set(re.findall(r"_methods\.(tree|regression|learned|grid)\b", source)) <= {parts[1]}, path


def test_only_one_room_knows_jaxprs():
    knowing = [path for path in ROOT.glob("jaxpde/**/*.py") if "jaxpr" in path.read_text().lower()]
    assert {path.parent.name for path in knowing} == {"_tracing"}
