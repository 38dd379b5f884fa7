# Sourced by run.sh and test.sh: makes .venv and installs the project in it, unless that is already done.
root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
if ! cmp -s "$root/pyproject.toml" "$root/.venv/installed.toml"; then
    python="${PYTHON:-python3}"
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "jaxpde needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 1
    fi
    echo "Installing jaxpde in .venv ..." >&2
    "$python" -m venv "$root/.venv"
    "$root/.venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "${root}[test,lint]" >&2
    cp "$root/pyproject.toml" "$root/.venv/installed.toml"
fi
