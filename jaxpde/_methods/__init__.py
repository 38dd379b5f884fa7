"""One folder for each method, whose `algorithm.py` is the place to start. No method imports another."""

from jaxpde._methods.base import ErrorParts, FixedSteps, Logarithms, Method, Outcome, Surface, Task
from jaxpde._methods.grid.algorithm import Grid, GridTask
from jaxpde._methods.grid.axes import LARGEST_DIMENSION
from jaxpde._methods.grid.pointwise import in_frame
from jaxpde._methods.grid.surface import GridSurface
from jaxpde._methods.learned.algorithm import Learned
from jaxpde._methods.regression.algorithm import Regression
from jaxpde._methods.regression.bases import LocalBasis, Polynomial
from jaxpde._methods.sampling.dynamics import stopping_gain
from jaxpde._methods.sampling.jumps import jumped
from jaxpde._methods.sampling.sampler import Sampler
from jaxpde._methods.sampling.switching import Coupling
from jaxpde._methods.sampling.walk import PAIRS, Plan, walk
from jaxpde._methods.tree.algorithm import Tree
