"""Imports point down the layers of docs/architecture.md."""

import re

from helpers import ROOT

SOLVING = ["_solution", "_plan", "_failures", "_retry", "_gridded", "_solve", "_simulate"]
LAYERS = [["_core"], ["_analysis"], ["_methods"], SOLVING, ["_tuning"], ["models"], ["gallery"], ["plot", "_cli"]]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def test_imports_point_down():
    for path in ROOT.glob("jaxpde/**/*.py"):
        own, source = path.relative_to(ROOT / "jaxpde").parts[0].removesuffix(".py"), path.read_text()
        if not own.startswith("__"):
            imported = re.findall(r"from jaxpde(?:\.| import )(\w+)", source)
            assert all(RANK[name] <= RANK[own] for name in imported), path
        if own == "_methods":
            methods = set(re.findall(r"_methods\.(tree|regression|learned|grid)\b", source))
            assert methods <= {path.parent.name}, path
