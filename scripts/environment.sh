# Sourced by the other scripts, which set $root. `environment NAME ARGUMENTS...` makes .venvs/NAME,
# installs the pip ARGUMENTS there unless they already are, and puts it first on PATH.

environment() {
    local venv="$root/.venvs/$1" python="${PYTHON:-python3}" wanted
    shift
    wanted="$(cat "$root/setup.cfg" "$root/constraints.txt" <(echo "$root $*") | cksum)"
    if [[ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ]]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "torchbilinear needs Python 3.11 or later; set PYTHON to one." >&2
            exit 2
        fi
        echo "Installing into $venv ..." >&2
        "$python" -m venv --clear "$venv"
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --constraint constraints.txt "$@")
        echo "$wanted" >"$venv/installed"
    fi
    export PATH="$venv/bin:$PATH"
}
