"""The command line."""

import json
import math
import os
import pty
import subprocess
import sys

import pytest

from jaxpde import _cli

SOURCE = """
import jax.numpy as jnp, jaxpde as jp
problem = jp.Problem(lambda t, x, y, z, gamma: gamma / 2, jnp.cos, x0=0, horizon=1)
backward = jp.Problem(lambda t, x, y, z, gamma: -gamma, jnp.cos, x0=0, horizon=1)
number = 3
"""


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "my problems.py"
    path.write_text(SOURCE)
    return str(path)


def test_list(capsys):
    assert _cli.main(["list"]) == 0
    assert "example-6.3 " in capsys.readouterr().out
    assert _cli.main(["list", "--json"]) == 0
    assert "allen-cahn" in json.loads(capsys.readouterr().out)


def test_solve_a_file_as_json_with_a_picture(file, capsys, tmp_path):
    assert _cli.main(["solve", f"{file}:problem", "--steps", "32", "--json", "--plot", str(tmp_path / "u.png")]) == 0
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    out, err = capsys.readouterr()
    data = json.loads(out)
    assert abs(data["value"] - math.exp(-0.5)) <= data["error"] and data["analysis"]["monotone"] is True and not err


def test_analyse_a_gallery_problem(capsys):
    assert _cli.main(["analyse", "example-6.3", "--p", "0.3", "--sigma0", "1"]) == 0
    rows = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert rows["Lambda"] == "2" and rows["monotone"].startswith("False")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["missing.py:problem"], 2, "no file missing.py"),
        (["example-63"], 2, "nearest names"),
        (["{}:number"], 2, "not a jaxpde.Problem"),
        (["{}:absent"], 2, "problem, backward"),
        (["{}", "--steps", "0"], 2, "`steps` must be positive"),
        (["{}", "--p", "0.2"], 2, "together"),
        (["{}", "--method", "regression", "--basis", "paper"], 2, "--basis must be"),
        (["{}", "--plot", "u.txt"], 2, ".png"),
        (["{}", "--plot", "absent/u.png"], 2, "folder that exists"),
        (["{}", "--save", "absent/u.npz"], 2, "folder that exists"),
        (["{}:backward", "--method", "tree"], 1, "not parabolic"),
        (["{}:backward", "--method", "grid"], 1, "not parabolic"),
    ],
)
def test_mistakes_get_one_line(file, capsys, arguments, status, message):
    assert _cli.main(["solve", *(argument.format(file) for argument in arguments)]) == status
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


def test_ctrl_c_gets_one_line(tmp_path, capsys):
    path = tmp_path / "interrupted.py"
    path.write_text("import signal; signal.default_int_handler(signal.SIGINT, None)")
    assert _cli.main(["solve", str(path)]) == 130
    assert capsys.readouterr().err == "jaxpde: interrupted\n"


def test_json_holds_a_scheme_with_coordinates(capsys):
    assert _cli.main(["analyse", "call-spread-upper", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["scheme"]["coordinates"]["state"] is True


def test_an_exception_in_the_users_function_keeps_its_traceback(tmp_path):
    path = tmp_path / "broken.py"
    path.write_text(SOURCE.replace("gamma / 2", "int('a')"))
    with pytest.raises(ValueError, match="invalid literal"):
        _cli.main(["solve", str(path)])


def test_a_terminal_gets_a_progress_bar(file):
    leader, follower = pty.openpty()
    command = [sys.executable, "-m", "jaxpde", "solve", file, "--steps", "8", "--float32"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=follower, text=True, check=True)
    shown = os.read(leader, 65536).decode()
    os.close(leader)
    os.close(follower)
    assert "#####]" in shown and done.stdout.startswith("value")
