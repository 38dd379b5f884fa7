"""What the random methods share: points, sampled moments, fitted slices and the forward pass."""

from jaxpde._methods.sampling.design import Design, scatter, start_points, widened
from jaxpde._methods.sampling.dynamics import URGENCY, follow, stopping_gain
from jaxpde._methods.sampling.forward import Correction, clock, correct
from jaxpde._methods.sampling.moments import sample_moments
from jaxpde._methods.sampling.slices import Coverage, Slice, Slices, TerminalSlice
