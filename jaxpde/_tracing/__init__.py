"""The only room that knows jaxprs: one walk over them, the analyses that use it, and the cache of programs."""

from jaxpde._tracing.branches import CHOICES, Branches, branches_of
from jaxpde._tracing.calls import answered, calls_are_plain, placeholder
from jaxpde._tracing.choice import (
    FIRST,
    asking,
    at_rows,
    by_rows,
    each,
    entry,
    gathered,
    index_of,
    mine,
    own_index,
    selected,
    side_by_side,
)
from jaxpde._tracing.compiling import at_once, compiled, core_count, join_arrays, overlapped, split_arrays, usual_rules
from jaxpde._tracing.derivatives import finite, frozen, refuse_derivative, refuse_second_derivative
from jaxpde._tracing.distances import Distances
from jaxpde._tracing.images import image_in
from jaxpde._tracing.links import links_of
from jaxpde._tracing.pools import Pool, pools_of
from jaxpde._tracing.reading import Reading, entries_read, read
from jaxpde._tracing.reductions import total, with_own_reductions
from jaxpde._tracing.regularity import Regularity
from jaxpde._tracing.storing import stored
from jaxpde._tracing.switches import switches_of
from jaxpde._tracing.traced import Traced
from jaxpde._tracing.unrolled import unrolled
from jaxpde._tracing.walk import rewritten
