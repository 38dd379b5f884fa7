"""The `jaxpde` command."""

import argparse
import importlib.util
import json
import math
import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxpde as jp
from jaxpde import gallery
from jaxpde._support import table

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130


class _UsageError(Exception):
    """A mistake in the command, which one line explains."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxpde", description=jp.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxpde {jp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    listing = commands.add_parser("list", help="show the gallery's problems", allow_abbrev=False)
    solve = commands.add_parser("solve", help="solve a problem", allow_abbrev=False)
    analyse = commands.add_parser("analyse", help="recommend or check a scheme", allow_abbrev=False)
    for command in (listing, solve, analyse):
        command.add_argument("--json", action="store_true", help="print JSON, with null for NaN and infinity")
    for command in (solve, analyse):
        command.add_argument("problem", help="a gallery name, or file.py:name for a Problem defined in a file")
        command.add_argument("--steps", type=int, help="time steps")
        command.add_argument("--p", type=float, help="the scheme's p; needs --sigma0")
        command.add_argument("--sigma0", type=float, help="the scheme's scalar sigma0; needs --p")
        command.add_argument("--seed", type=int, default=0, help="seed of the random key (default 0)")
        command.add_argument("--float32", action="store_true", help="single precision; the default is double")
    methods = ["grid", "tree", "learned", "regression"]
    solve.add_argument("--method", choices=methods, help="by default, grid up to three dimensions and learned above")
    solve.add_argument("--paths", type=int, help="paths, for --method learned or regression")
    solve.add_argument("--basis", help="for --method regression: a polynomial degree (default 2), local, or paper")
    solve.add_argument("--tol", type=float, help="refine until the error estimate is at most this")
    solve.add_argument("--plot", type=Path, metavar="FILE", help="draw u along the first coordinate; needs Matplotlib")
    solve.add_argument("--save", type=Path, metavar="FILE", help="write the solution, for jaxpde.load")
    return parser


def _load(target: str) -> tuple[jp.Problem, gallery.Entry | None]:
    location, _, name = target.rpartition(":") if ".py:" in target else (target, "", "problem")
    if not location.endswith(".py"):
        entry = gallery.load(target)
        return entry.problem, entry
    path = Path(location)
    if not path.is_file():
        raise _UsageError(f"There is no file {location}.")
    specification: Any = importlib.util.spec_from_file_location("_jaxpde_problem", path)
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.resolve().parent))  # As when the file is run, it may import its neighbours.
    specification.loader.exec_module(module)
    if not hasattr(module, name):
        found = [key for key, value in vars(module).items() if isinstance(value, jp.Problem)]
        raise _UsageError(f"{location} defines no `{name}`. Its problems are: {', '.join(found) or 'none'}.")
    problem = getattr(module, name)
    if not isinstance(problem, jp.Problem):
        raise _UsageError(f"`{name}` in {location} is a {type(problem).__name__}, not a jaxpde.Problem.")
    return problem, None


def _method(options: argparse.Namespace, entry: gallery.Entry | None) -> Any:
    sizes = {} if options.paths is None else {"paths": options.paths}
    if options.method != "regression":
        if options.basis is not None:
            raise _UsageError("--basis needs --method regression.")
        if sizes and options.method != "learned":
            raise _UsageError("--paths needs --method learned or --method regression.")
        return {"grid": jp.Grid(), "tree": jp.Tree(), "learned": jp.Learned(**sizes), None: None}[options.method]
    name = options.basis or "2"
    basis: Any = {"local": jp.LocalBasis(), "paper": entry and entry.basis}.get(name)
    if name.isdecimal():
        basis = jp.Polynomial(int(name))
    if basis is None:
        raise _UsageError("--basis must be a polynomial degree, local, or (for the paper's examples) paper.")
    return jp.Regression(basis, **sizes)


def _blank_figure(path: Path) -> Any:
    """Whatever could stop the picture is checked before the solve."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise _UsageError("--plot needs Matplotlib. Run `pip install matplotlib`.") from None
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise _UsageError(f"--plot cannot write {path.name}. End the name in .png, .pdf or .svg.")
    _check_writable("--plot", path)
    return figure


def _check_writable(flag: str, path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise _UsageError(f"{flag} cannot write {path}. Name a file in a folder that exists and is writable.")


def _plain(value: Any) -> Any:
    """Arrays and modules as what JSON can hold."""
    if isinstance(value, jax.Array | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dict) or hasattr(value, "__dataclass_fields__"):
        return {key: _plain(item) for key, item in (value if isinstance(value, dict) else vars(value)).items()}
    return value


def _run(options: argparse.Namespace) -> tuple[str, Any]:
    """The result as text, and as data."""
    if options.command == "list":
        described = {name: gallery.describe(name) for name in gallery.names()}
        return "\n".join(f"{name:<24}{text}" for name, text in described.items()), described
    if (options.p is None) != (options.sigma0 is None):
        raise _UsageError("Give --p and --sigma0 together, or neither.")
    problem, entry = _load(options.problem)
    scheme = None if options.p is None else jp.Scheme(options.p, options.sigma0)
    key = jax.random.key(options.seed)
    if options.command == "analyse":
        analysis = jp.analyse(problem, scheme, steps=options.steps, key=key)
        return repr(analysis), analysis
    method, bar = _method(options, entry), sys.stderr.isatty()
    figure = options.plot and _blank_figure(options.plot)
    if options.save:
        _check_writable("--save", options.save)
    solution = jp.solve(problem, method, steps=options.steps, scheme=scheme, tol=options.tol, key=key, progress=bar)
    if options.save:
        try:
            jp.save(options.save, solution)
        except OSError as error:  # The figures took time, so they are still shown.
            print(repr(solution))
            raise _UsageError(str(error)) from None
    if figure:
        jp.plot.slice(solution, ax=figure.subplots()).set_title(options.problem)
        figure.savefig(options.plot)
    text, names = repr(solution), ("value", "error", "error_parts", "scheme_value", "method", "steps", "analysis")
    data = {name: getattr(solution, name) for name in names if options.json}
    if entry is not None:
        data["reference"] = entry.reference
        text += "\n" + table({"reference": f"{entry.reference:.8g} ({entry.origin})"})
    return text, data


def _in_users_code(error: Exception, options: argparse.Namespace) -> bool:
    """Whether the exception came from the user's file, other than by one of this package's argument checks."""
    frames = [Path(frame.filename).resolve() for frame in traceback.extract_tb(error.__traceback__)]
    users = Path(getattr(options, "problem", "").rpartition(".py")[0] + ".py").resolve()
    return users in frames and Path(__file__).resolve().parent not in frames[-1].parents


def main(arguments: list[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            # The command owns its process, so unlike the library it may choose the precision.
            jax.config.update("jax_enable_x64", not getattr(options, "float32", False))
            text, data = _run(options)
    except KeyboardInterrupt:
        print("jaxpde: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (_UsageError, jp.SolveError, ValueError, TypeError) as error:
        if _in_users_code(error, options):
            raise
        print(f"jaxpde: {error}", file=sys.stderr)
        return _FAILED if isinstance(error, jp.SolveError) else _BAD_USAGE
    for warning in caught:
        print(f"jaxpde: warning: {warning.message}", file=sys.stderr)
    print(json.dumps(_plain(data), indent=2) if options.json else text)
    return 0
