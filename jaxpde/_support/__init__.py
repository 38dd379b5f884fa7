"""Plumbing with no mathematics of its own: argument checks, result codes, printing, random numbers and devices."""

from jaxpde._support.blas import one_blas_thread
from jaxpde._support.branches import only_if
from jaxpde._support.checks import concrete, may_be, point_shapes
from jaxpde._support.devices import Devices, Shard, as_mesh, on_every_device
from jaxpde._support.linalg import normalised
from jaxpde._support.progress import Progress
from jaxpde._support.pytrees import either, merged, pick, replaced, unstacked, zeros_of
from jaxpde._support.results import (
    RESULTS,
    AccuracyWarning,
    Code,
    MonotonicityWarning,
    SolveError,
    first_failure,
    known_failure,
    known_to_be,
    message_of,
)
from jaxpde._support.stream import Stream, to_normal
from jaxpde._support.summary import brief, table
from jaxpde._support.threads import ask_for_spare_threads

ask_for_spare_threads()
