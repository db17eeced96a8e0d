#!/bin/sh
# Print a Python 3.12 or later that can make a virtual environment: from PATH, pyenv or uv.
candidates() {
    for name in python3.12 python3.13 python3.14 python3 python; do command -v "$name"; done
    root=$(pyenv root || echo "$HOME/.pyenv")
    for python in "$root"/versions/3.1[2-9]*/bin/python; do echo "$python"; done
    uv python find '>=3.12'
}
found=$(candidates 2>/dev/null | while read -r python; do
    "$python" -c 'import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 12))' 2>/dev/null &&
        echo "$python" && break
done)
if [ -z "$found" ]; then
    cat >&2 <<'MESSAGE'
The DOLFINx wheels need Python 3.12 or later with its venv module, and none was found. Run one of:
    uv python install 3.12
    pyenv install 3.12
    sudo apt install python3.12-venv
MESSAGE
    exit 1
fi
echo "$found"
