"""What the user states, and the equation that the numerics make of it."""

from jaxpde._problem.calendar import Calendar, Timetable, Update, taylor
from jaxpde._problem.clock import Clock
from jaxpde._problem.components import Others
from jaxpde._problem.coordinates import Chart, Coordinates, LogCoordinates, as_chart
from jaxpde._problem.diffusion import times, volatility
from jaxpde._problem.domain import Domain
from jaxpde._problem.equation import Equation
from jaxpde._problem.events import Event, Exercise, slack
from jaxpde._problem.exponential import Exponential, InExponential, exponents
from jaxpde._problem.frames import during, layered, moving, on_clock, retimed
from jaxpde._problem.inequality import surely_instant
from jaxpde._problem.jumps import Jumps, Source
from jaxpde._problem.layer import Layer
from jaxpde._problem.lean import lean
from jaxpde._problem.lifetime import AT_REST, balanced
from jaxpde._problem.model import Dynamics, Model
from jaxpde._problem.pattern import Argument, Jet, Pattern
from jaxpde._problem.pole import FromPole, Pole, height
from jaxpde._problem.problem import Problem, start
from jaxpde._problem.region import Bounds, Region, as_region, fill
from jaxpde._problem.stationary import Stationary, posed
from jaxpde._problem.walls import Between, Dirichlet, Neumann, Periodic
