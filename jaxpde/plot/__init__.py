"""Pictures, by Matplotlib. Each function draws on the axes that it is given, or on new ones, and returns them."""

from jaxpde.plot._paths import paths
from jaxpde.plot._scheme import convergence, monotone_region
from jaxpde.plot._solution import slice, surface

__all__ = ["convergence", "monotone_region", "paths", "slice", "surface"]
