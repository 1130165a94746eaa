#!/bin/sh
# Installs hpcsim into the environment $1, for the Makefile. A new environment gets the first
# Python for which every dependency has a ready-made package, since building h5py or numba fails on
# most machines. $PYTHON names the only one to try.
venv=$1
log=$(mktemp)
trap 'rm -f "$log"' EXIT

install() {
    "$venv/bin/python" -m pip install -q --only-binary :all: -e '.[mpich]' >"$log" 2>&1
}

cause() {
    { grep -i -m1 -E 'connection|proxy|No space|ensurepip' "$log" || grep '^ERROR' "$log" ||
        cat "$log"; } | tail -1 | cut -c1-160
}

if [ -e "$venv" ]; then
    install && exit 0
    echo "Cannot install into $venv ($(cause)). Remove it with \`make clean\`, and try again." >&2
    exit 2
fi

tried="" failure="none is installed"
try() {
    version=$("$1" -c 'import sys; v = sys.version_info; print(*v[:2], sep="."); sys.exit(v < (3, 11))' \
        2>/dev/null) || return
    case "$tried " in *" $version "*) return ;; esac
    tried="$tried $version"
    echo "Installing into $venv with Python $version"
    "$1" -m venv "$venv" >"$log" 2>&1 && install && exit 0
    failure="with $version: $(cause)"
    rm -rf "$venv"
}

if [ -n "$PYTHON" ]; then
    try "$PYTHON"
else
    for python in python3 python3.14 python3.13 python3.12 python3.11 python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3; do
        try "$python"
    done
fi
echo "hpcsim needs Python 3.11 to 3.14: install one, and name it as in \`make demo PYTHON=python3.14\` ($failure)" >&2
exit 2
