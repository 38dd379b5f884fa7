"""From a request to a `Solution`, in `solve.py`; and `analyse`, `tune`, `simulate`, `save` and `load`."""

from jaxpde._solve.analyse import analyse
from jaxpde._solve.simulate import Paths, check_solution, simulate
from jaxpde._solve.solution import Solution
from jaxpde._solve.solve import solve
from jaxpde._solve.stopping import stopping_at
from jaxpde._solve.storage.files import load, save
from jaxpde._solve.tuning.tune import tune
