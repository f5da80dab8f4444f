# Shell functions for the scripts in bin/ and .ci/.

has() { command -v "$1" >/dev/null; }

fail() {
  echo "$*" >&2
  exit 1
}

# Installs Debian packages, or ends the script with the list of them.
apt_install() {
  local advice="Install these packages (Debian's names), then run this again: $*"
  local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
  has apt-get || fail "$advice"
  if [[ $(id -u) != 0 ]]; then
    has sudo || fail "$advice"
    if [[ -t 0 ]]; then apt=(sudo "${apt[@]}"); else apt=(sudo -n "${apt[@]}"); fi
  fi
  echo "Installing $*" >&2
  # One unreachable source fails the update, though the others may have all that is needed.
  "${apt[@]}" update || true
  "${apt[@]}" install -y --no-install-recommends "$@" >/dev/null || fail "$advice"
}

# rustup's directory is missing from the PATH until the next login.
has cargo || PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin"
