#!/usr/bin/env bash
# Install fyke as a user would, outside the checkout, and see its demo print matches: once from a
# wheel of the working tree, and once from the last commit through a git URL.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

cd "$scratch"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1
# Each installation must compile its own kernels, as on a new machine.
export FYKE_CACHE_DIR

check_demo() {
    local name=$1 requirement=$2
    echo "== From $requirement"
    "$name/bin/pip" install --quiet --constraint "$checkout/requirements.lock" "$requirement"
    FYKE_CACHE_DIR=$scratch/$name-cache
    "$name/bin/fyke" demo --seconds 5 | tee "$name.out"
    for expected in '+ ring' '- retracted'; do
        if ! grep --quiet --fixed-strings -e "$expected" "$name.out"; then
            echo "The demo installed from $requirement printed no '$expected' line." >&2
            exit 1
        fi
    done
}

"$python" -m venv wheel
wheel/bin/pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
check_demo wheel "$scratch"/dist/fyke-*.whl

"$python" -m venv git
check_demo git "git+file://$checkout"

echo "Both installations work."
