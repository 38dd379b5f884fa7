"""Spare threads for XLA on a machine with few cores.

jaxlib 0.10 spreads a batched LAPACK call over XLA's own threads and waits for them there. As many such calls at once
as there are threads wait for ever, and a G with two determinants makes two. XLA reads the number when it first starts.
"""

import os

from jaxpde._tracing import core_count

_FEWEST = 4


def ask_for_spare_threads() -> None:
    """A number that the user has set stays as it is."""
    if core_count() < _FEWEST and "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", str(_FEWEST))
