#!/usr/bin/env bash
# Sets everything up, then runs the tests. Arguments go to pytest: `-m slow` runs the ones that it leaves out.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
cd "$root"
# Under `jit` a solve cannot hold BLAS to one thread, and its spinning threads would starve the other worker.
export OPENBLAS_NUM_THREADS=1
# The two workers share the cores, so spare threads would only get in the way.
export PJRT_NPROC="${PJRT_NPROC:-$(getconf _NPROCESSORS_ONLN)}"
exec .venv/bin/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "not slow" "$@"
