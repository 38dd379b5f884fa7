"""High-dimensional fully nonlinear parabolic PDEs, `-u_t - G(t, x, u, Du, D²u) = 0` with `u(T) = g`."""

from jaxpde import gallery, models, plot
from jaxpde._analysis.analysis import Analysis
from jaxpde._analysis.region import Region
from jaxpde._core.coordinates import Coordinates, LogCoordinates
from jaxpde._core.problem import Problem
from jaxpde._core.results import RESULTS, AccuracyWarning, MonotonicityWarning, SolveError
from jaxpde._core.scheme import GaussianScheme, Scheme
from jaxpde._methods.bases import LocalBasis, Polynomial
from jaxpde._methods.grid.method import Grid
from jaxpde._methods.learned import Learned
from jaxpde._methods.regression import Regression
from jaxpde._methods.tree import Tree
from jaxpde._simulate import Paths, simulate
from jaxpde._solution import Solution
from jaxpde._solve import analyse, solve
from jaxpde._tuning.tune import tune

__version__ = "0.1.0"

__all__ = [
    "RESULTS",
    "AccuracyWarning",
    "Analysis",
    "Coordinates",
    "GaussianScheme",
    "Grid",
    "Learned",
    "LocalBasis",
    "LogCoordinates",
    "MonotonicityWarning",
    "Paths",
    "Polynomial",
    "Problem",
    "Region",
    "Regression",
    "Scheme",
    "Solution",
    "SolveError",
    "Tree",
    "analyse",
    "gallery",
    "models",
    "plot",
    "simulate",
    "solve",
    "tune",
]
