"""Runs the code blocks of the README and the manual, those of one page in order and in one namespace.

A line `print(...)  # ≈ 1.25` must print those numbers, to within one in their last digit.
"""

import inspect
import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, code_blocks
from matplotlib import pyplot

import jaxpde as jp
from jaxpde import _cli

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jp, jp.models, jp.plot, jp.gallery)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def run_python(code, namespace):
    expected = {i: line.split("# ≈")[1] for i, line in enumerate(code.splitlines(), 1) if "# ≈" in line}

    def check(*values):
        repr(values)
        if stated := re.findall(r"-?\d+\.\d+", expected.pop(inspect.currentframe().f_back.f_lineno, "")):
            for value, figure in zip(np.concatenate([np.ravel(value) for value in values]), stated, strict=True):
                assert abs(value - float(figure)) <= 0.1 ** len(figure.partition(".")[2])

    namespace["print"] = check
    exec(code, namespace)
    assert not expected


def run_command(words):
    if words[0] == "jaxpde":
        assert _cli.main(words[1:]) == 0
    elif Path(sys.prefix) == ROOT / ".venv":  # From any other environment, the scripts would install a second one.
        # The test command only collects, or it would call itself.
        environment = os.environ | {"PYTEST_ADDOPTS": "--collect-only --quiet tests/test_docs.py"}
        output = subprocess.run(words, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout
        if "scripts/run.sh" in words:
            value, error, reference = (
                float(re.search(rf"^{name} +(\S+)", output, re.M)[1]) for name in ("value", "error", "reference")
            )
            assert abs(value - reference) <= min(2e-5, 3 * error)


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in code_blocks(page):
        if language == "sh":
            for line in code.splitlines():
                run_command(shlex.split(line, comments=True))
        elif named := re.match(r"# (\w+\.py)\n", code):  # A file, which a later command or another test runs.
            Path(named[1]).write_text(code)
        else:
            assert language == "python"
            run_python(code, namespace)
    pyplot.close("all")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_in_the_manual_with_every_argument(name):
    public, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert f"::: {name}\n" in (ROOT / "docs/reference.md").read_text()
    assert re.search(rf"[`.]{name.rpartition('.')[2]}\b", (ROOT / "docs/interface.md").read_text())
    if public is not jp.RESULTS and not (inspect.isclass(public) and issubclass(public, Warning)):
        arguments = inspect.signature(public).parameters
        assert not [a for a in arguments if not a.startswith("_") and f"\n    {a}: " not in text]


def test_the_examples_of_the_reference(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ((_, start),), namespace = code_blocks("docs/reference.md"), {}
    run_python(start, namespace)
    for name, public in PUBLIC.items():
        example = re.search(r"Example:\n *```python\n(.*?)```", inspect.getdoc(public), re.S)
        assert example, name
        run_python(textwrap.dedent(example[1]), dict(namespace))
    pyplot.close("all")
