"""What the random methods share: points, sampled moments, fitted slices and the forward pass."""

from jaxpde._methods.sampling.design import Design, centre_of, first_design, free_scale, free_travel, scatter, widened
from jaxpde._methods.sampling.dynamics import URGENCY, clock, open_clock, stopping_gain
from jaxpde._methods.sampling.forward import Correction, correct
from jaxpde._methods.sampling.jumps import Landings, draw_marks, jumped
from jaxpde._methods.sampling.moments import sample_moments, sampled_step
from jaxpde._methods.sampling.sampler import Sampler
from jaxpde._methods.sampling.slices import Coverage, Slice, Slices, TerminalSlice, within_reach
from jaxpde._methods.sampling.switching import Coupling
