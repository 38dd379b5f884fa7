#!/usr/bin/env bash
# Sets everything up, then runs the jaxpde command: by default, on the paper's 12-dimensional Example 6.3.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
[ $# -gt 0 ] || set -- solve example-6.3
exec "$root/.venv/bin/python" -m jaxpde "$@"
