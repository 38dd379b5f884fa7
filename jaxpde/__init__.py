"""High-dimensional fully nonlinear parabolic PDEs, `-u_t - G(t, x, u, Du, D²u) = 0` with `u(T) = g`."""

from jaxpde import gallery, models, plot
from jaxpde._methods import Grid, Learned, LocalBasis, Polynomial, Regression, Tree
from jaxpde._problem import (
    Between,
    Coordinates,
    Dirichlet,
    Event,
    Exercise,
    Jumps,
    LogCoordinates,
    Neumann,
    Periodic,
    Problem,
    Region,
    Stationary,
)
from jaxpde._scheme import Analysis, GaussianScheme, Scheme
from jaxpde._solve import Paths, Solution, analyse, load, save, simulate, solve, tune
from jaxpde._support import RESULTS, AccuracyWarning, MonotonicityWarning, SolveError

__version__ = "0.2.0"

__all__ = [
    "RESULTS",
    "AccuracyWarning",
    "Analysis",
    "Between",
    "Coordinates",
    "Dirichlet",
    "Event",
    "Exercise",
    "GaussianScheme",
    "Grid",
    "Jumps",
    "Learned",
    "LocalBasis",
    "LogCoordinates",
    "MonotonicityWarning",
    "Neumann",
    "Paths",
    "Periodic",
    "Polynomial",
    "Problem",
    "Region",
    "Regression",
    "Scheme",
    "Solution",
    "SolveError",
    "Stationary",
    "Tree",
    "analyse",
    "gallery",
    "load",
    "models",
    "plot",
    "save",
    "simulate",
    "solve",
    "tune",
]
