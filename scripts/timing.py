"""Clocks and tables that the measuring scripts share."""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax

import jaxpde as jp


def timed(run, *arguments):
    started = time.perf_counter()
    result = jax.block_until_ready(run(*arguments))
    return result, time.perf_counter() - started


def compiled_seconds(run, *arguments, repeats=1):
    """The result, and the least time of the calls after the first."""
    result, _ = timed(run, *arguments)
    return result, min(timed(run, *arguments)[1] for _ in range(repeats))


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_fresh_process(function, *arguments):
    """So that nothing is compiled yet, and the peak memory is the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


def configure(float32=False):
    jax.config.update("jax_enable_x64", not float32)
    jax.config.update("jax_enable_compilation_cache", False)  # A cache on disk would hide the time of compiling.
    warnings.simplefilter("ignore", jp.MonotonicityWarning)


def _run(case):
    configure()
    case()
    sys.stdout.flush()


def run_cases(description, *cases):
    """The command line of a script whose cases take no arguments. Each runs in float64, in a fresh process."""
    known = {case.__name__: case for case in cases}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", metavar="case", help=f"any of {', '.join(known)}; by default all")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {list(known)}")
    for name in names:
        in_fresh_process(_run, known[name])
