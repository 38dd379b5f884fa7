#!/usr/bin/env bash
# Runs the tests at both ends of the supported range, each on a wheel in a new environment. Arguments go to pytest.
# Set OLDEST to a Python 3.13, and NEWEST to a Python 3.12 or later, if `python3.13` is not on the path.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
status=0

check() {
    local python="$1" jax="$2" environment="$work/$3"
    shift 3
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))'; then
        echo "$python is not Python 3.12 or later. Set OLDEST and NEWEST to suitable interpreters." >&2
        exit 2
    fi
    "$python" -m venv "$environment"
    "$environment/bin/python" -m pip install --quiet --disable-pip-version-check "$jax" "${root}[test]"
    "$environment/bin/python" -c 'import jax, sys; print("Python", sys.version.split()[0], "with jax", jax.__version__)'
    export OPENBLAS_NUM_THREADS=1  # As in test.sh.
    (cd "$root" && "$environment/bin/pytest" --numprocesses auto --dist loadfile --no-loadscope-reorder "$@") || status=1
}

# The newest goes first: it is the end that moves, so its failures are the likelier, and each run is long.
check "${NEWEST:-python3.13}" jax newest "$@"
check "${OLDEST:-python3.13}" "jax==0.7.2" oldest "$@"
exit "$status"
