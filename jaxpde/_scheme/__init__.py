"""The paper: its step is in `step.py`, and the rest asks whether that step is monotone and chooses p and σ0."""

from jaxpde._scheme.analysis import Analysis, Witness, assess
from jaxpde._scheme.concavity import Misshapen, find_misshapen
from jaxpde._scheme.edges import find_edges
from jaxpde._scheme.guesses import all_finite, diffusions, largest_diffusion, terminal_jet
from jaxpde._scheme.layers import bequest_hint, find_layer, may_have_layer
from jaxpde._scheme.logarithms import find_exponential, find_logarithms
from jaxpde._scheme.margin import Whitened, whiten
from jaxpde._scheme.pacing import paced
from jaxpde._scheme.parameters import AnyScheme, GaussianScheme, Scheme, read_scheme
from jaxpde._scheme.poles import Followed, follow_pole
from jaxpde._scheme.preview import (
    STRONG_REVERSION,
    Preview,
    box_of_starts,
    checked,
    frame_velocity,
    look_ahead,
    payoff_further_out,
    raise_bad_input,
)
from jaxpde._scheme.probes import Probes, Survey, examine, probes_at, survey
from jaxpde._scheme.recommend import DEGENERATE, FEWEST_MOVES, recommend
from jaxpde._scheme.step import Local, Moments
from jaxpde._scheme.tangle import Flow, Tangle, pull
from jaxpde._scheme.utilities import Utility, find_utility
from jaxpde._scheme.wandering import Cloud
