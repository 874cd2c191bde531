# Sourced by the other scripts: use the active virtual environment, or make .venv.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
if [ -z "${VIRTUAL_ENV:-}" ] && ! python3 -c 'import os, sys; sys.exit(sys.prefix == sys.base_prefix and os.getenv("CONDA_DEFAULT_ENV", "base") == "base")'; then
    [ -x "$root/.venv/bin/pip" ] || python3 -m venv "$root/.venv"
    export VIRTUAL_ENV="$root/.venv"
fi
[ -z "${VIRTUAL_ENV:-}" ] || export PATH="$VIRTUAL_ENV/bin:$PATH"

install() {
    # pip takes ten seconds to find that there is nothing to do.
    local stamp wanted
    stamp=$(python3 -c 'import sys; print(sys.prefix)')/.torchsep-installed
    wanted="$root$1 $(cksum <"$root/pyproject.toml")"
    if command -v torchsep >/dev/null && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then return; fi
    echo "Installing torchsep$1; the first time, torch takes a few minutes." >&2
    python3 -m pip --version >/dev/null 2>&1 || python3 -m ensurepip >/dev/null
    python3 -m pip install --quiet --editable "$root$1"
    echo "$wanted" >"$stamp"
}
