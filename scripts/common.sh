# Shared by the scripts beside it. Leaves the shell at the top of the checkout.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin

fail() {
    echo "error: $*" >&2
    exit 1
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        command -v sudo >/dev/null || fail "this needs root, and there is no sudo: $*"
        sudo "$@"
    fi
}

# Installs those of the named Debian packages that are missing, and starts none of their daemons.
install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian. Going on as if the equivalents of these were installed: $*"
        return
    fi
    local package missing=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing with apt-get: ${missing[*]}"
    as_root bash scripts/apt-without-daemons "${missing[@]}"
}

command -v cargo >/dev/null || fail "cargo is not installed; see https://rustup.rs"
