# What `run` and `platforms` share.

step() { echo "== $1 (after $((SECONDS / 60)) min)"; }
fail() { echo "$1" >&2 && exit 1; }

run_readme_command() {
    local command
    command=$(grep -m1 "^python3 -m venv .*$1" README.md) || fail "The README has no command with '$1'."
    bash -c "$command"
}

# Each argument is PROGRAM:PACKAGE, or LIBRARY.pc:PACKAGE for one that pkg-config knows. The packages are Debian's.
install_missing() {
    local pair name missing=() as_root=()
    for pair in "$@"; do
        name=${pair%:*}
        if [[ $name == *.pc ]]; then
            pkg-config --exists "${name%.pc}" 2>/dev/null || missing+=("${pair#*:}")
        else
            command -v "$name" >/dev/null || missing+=("${pair#*:}")
        fi
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"
}

FOR_WINDOWS=(wine:wine wine:wine64 x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64-win32)
