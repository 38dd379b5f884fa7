"""Problems as people state them. Each builder returns a plain `Problem`."""

from jaxpde.models._control import control, game
from jaxpde.models._fbsde import fbsde
from jaxpde.models._feedback import feedback, pair
from jaxpde.models._sets import Box, Finite, Formula
from jaxpde.models._volatility import Volatility, g_expectation, uncertain_volatility

__all__ = [
    "Box",
    "Finite",
    "Formula",
    "Volatility",
    "control",
    "fbsde",
    "feedback",
    "g_expectation",
    "game",
    "pair",
    "uncertain_volatility",
]
