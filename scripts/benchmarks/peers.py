"""Error against wall time for jaxpde and two peers. Needs the `benchmark` extra, unless given --alone.

Every run has a fresh process. It uses JAX's default device, so on an accelerator it measures that.
"""

import argparse
import importlib.util
import json
from pathlib import Path

import jax
import numpy as np

import jaxpde as jp
from scripts.timing import configure, header, in_fresh_process, peak_gigabytes, row, timed

# The arguments of `Learned`, and the steps. The large setting is made for its problem, as each peer's network is.
SMALL = {"units": 12, "points": 512, "paths": 8192, "iterations": 3}, None
LARGE = {
    "example-6.3": ({"paths": 2**18, "iterations": 8}, None),
    "geometric-spread-5": ({"paths": 2**17, "iterations": 96}, 32),
    "quadratic-control-10": ({"units": 12, "points": 1024, "paths": 160_000, "iterations": 8}, 32),
    "chain": ({"paths": 2**16}, 32),
}
PROBLEMS, SETTINGS = list(LARGE), ["small", "default", "large"]
PEERS = {"DeepXDE": ("peer_network", "train"), "plain estimator": ("peer_regression", "ladder")}
# A training run's accuracy is its worst over this last share of the time, so that a lucky crossing does not count.
_SETTLED = 0.1


def ours(name, setting, float32):
    configure(float32)
    entry = jp.gallery.load(name)
    arguments, steps = {"small": SMALL, "default": ({}, None), "large": LARGE[name]}[setting]

    def run(seed):
        method, key = jp.Learned(**arguments), jax.random.key(seed)
        return jp.solve(entry.problem, method, steps=steps, key=key, throw=False).value

    (first, cold), (second, warm) = timed(run, 0), timed(run, 1)
    miss = np.abs(np.array([first, second], float) - entry.reference).max()  # NaN if either failed.
    return {"error": miss, "first": cold, "compiled": warm, "GB": peak_gigabytes(), "device": str(jax.devices()[0])}


def peer(name, label, seconds):
    module, function = PEERS[label]
    times, values = np.array(
        getattr(importlib.import_module(f"scripts.benchmarks.{module}"), function)(name, seconds)
    ).T
    errors = np.abs(values - jp.gallery.load(name).reference)
    if function == "train":
        errors = np.maximum.accumulate(errors[::-1])[::-1]
        errors = np.maximum(errors, errors[np.searchsorted(times, (1 - _SETTLED) * times[-1])])
    best = np.nanargmin(errors)
    return {"error": errors[best], "first": times[best], "GB": peak_gigabytes(), "curve": [list(times), list(errors)]}


def report(results, seconds):
    header("problem", "solver", "error", "seconds", "once compiled", "compiling", "GB")
    for name, runs in results.items():
        for label, run in runs.items():
            ready = run.get("compiled")
            split = ["", ""] if ready is None else [f"{ready:.1f}", f"{run['first'] - ready:.0f}"]
            solver = label if label in PEERS else f"jaxpde, {label}"
            error = "failed" if np.isnan(run["error"]) else f"{run['error']:.1e}"
            row(name, solver, error, f"{run['first']:.0f}", *split, f"{run['GB']:.1f}")
    if not all(PEERS.keys() <= runs.keys() for runs in results.values()):
        return
    print()
    header("problem", "best peer", "times sooner, once compiled", "with compiling", "times more accurate")
    for name, runs in results.items():
        label = min(PEERS, key=lambda label: runs[label]["error"])
        rival, own = runs[label], [runs[setting] for setting in SETTINGS if runs[setting]["first"] <= seconds]
        enough = [run for run in own if run["error"] <= rival["error"]]
        sooner = [
            f"{rival['first'] / min(run[k] for run in enough):.1f}" if enough else "never"
            for k in ("compiled", "first")
        ]
        least = np.fmin.reduce([np.inf, *(run["error"] for run in own)])
        row(name, label, *sooner, f"{rival['error'] / least:.1f}")


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(results), 3.6), layout="constrained")
    for axes, (name, runs) in zip(np.atleast_1d(figure.subplots(1, len(results))), results.items(), strict=True):
        for key, label, style in ("compiled", "jaxpde, compiled", "o-"), ("first", "jaxpde, first call", "o--"):
            axes.loglog(
                *zip(*((runs[s][key], runs[s]["error"]) for s in SETTINGS), strict=True), style, c="C0", label=label
            )
        for colour, label in enumerate(label for label in PEERS if label in runs):
            axes.loglog(*runs[label]["curve"], ["-", "s-"][colour], c=f"C{colour + 1}", label=label)
        axes.set(title=name, xlabel="seconds", xlim=(0.3, None))
    figure.axes[0].set_ylabel("absolute error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--seconds", type=float, default=180, help="the time that each peer is given")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    parser.add_argument("--float32", action="store_true", help="for jaxpde; a TPU needs it")
    parser.add_argument("--plot", type=Path, help="where to write the picture")
    parser.add_argument("--json", type=Path, help="where to keep every figure; other problems already there stay")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PROBLEMS):
        parser.error(f"unknown problems {sorted(unknown)}; choose from {PROBLEMS}")
    if not options.alone and not importlib.util.find_spec("deepxde"):
        parser.error('DeepXDE is missing. Run `pip install ".[benchmark]"`, or pass --alone.')
    results = json.loads(options.json.read_text()) if options.json and options.json.exists() else {}
    for name in options.names or PROBLEMS:
        results[name] = {setting: in_fresh_process(ours, name, setting, options.float32) for setting in SETTINGS}
        for label in () if options.alone else PEERS:
            results[name][label] = in_fresh_process(peer, name, label, options.seconds)
        if options.json:
            options.json.write_text(json.dumps(results))
    print(f"jaxpde ran on {results[name]['default']['device']}.\n")
    report(results, options.seconds)
    if options.plot:
        draw(results, options.plot)


if __name__ == "__main__":
    main()
