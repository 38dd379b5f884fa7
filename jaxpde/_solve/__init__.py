"""From a request to a `Solution`, in `solve.py`; and `analyse`, `tune` and `simulate`."""

from jaxpde._solve.analyse import analyse
from jaxpde._solve.simulate import Paths, check_solution, simulate
from jaxpde._solve.solution import Solution
from jaxpde._solve.solve import solve
from jaxpde._solve.tuning.tune import tune
