# Sourced by scripts/demo and scripts/test: makes .venv fit this checkout, and sets $root and $python.
#
# The Python sources are used in place. All else is built anew when its sources change.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv
python=$venv/bin/python

# Another ROS installation or environment must not leak into this one.
unset PYTHONPATH PYTHONHOME AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH ROS_DISTRO \
  RMW_IMPLEMENTATION LD_LIBRARY_PATH _ROS_WHEELS_BOOTSTRAP_COMPLETE
# pip compiles nothing here, which saves a minute. Python caches the few modules that are imported.
unset PYTHONDONTWRITEBYTECODE

fail() {
  echo "$(basename "$0"): $*" >&2
  exit 2
}

supported() {
  "$1" -c 'import sys; sys.exit(not (3, 10) <= sys.version_info[:2] <= (3, 14))' 2>/dev/null
}

check_tools() {
  [ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "ROS 2 wheels exist for x86-64 Linux only; build with colcon here (docs/install.md)"
  local tool missing=
  for tool in cmake make cc c++; do
    command -v "$tool" >/dev/null || missing+=" $tool"
  done
  [ -z "$missing" ] ||
    fail "not found:$missing. On Debian or Ubuntu: sudo apt install cmake build-essential"
  local version
  version=$(cmake --version | awk 'NR == 1 {print $3}')
  printf '%s\n' 3.21 "$version" | sort -CV || fail "needs cmake 3.21 or newer, found $version"
}

create_venv() {
  local candidate
  for candidate in ${PYTHON:-python$(cat "$root/.python-version") python3 python3.13 python3.12 python3.11 python3.10}; do
    supported "$candidate" || continue
    "$candidate" -m venv --clear "$venv" >/dev/null ||
      fail "$candidate cannot make an environment. On Debian or Ubuntu: sudo apt install python3-venv"
    return
  done
  fail "needs Python 3.10 to 3.14; name one with PYTHON=/path/to/python"
}

# once NAME KEY COMMAND...: run COMMAND, unless it last succeeded for the same KEY.
once() {
  local stamp=$venv/$1.stamp key=$2
  shift 2
  [ "$(cat "$stamp" 2>/dev/null)" != "$key" ] || return 0
  rm -f "$stamp"
  "$@"
  echo "$key" >"$stamp"
}

pip_install() {
  "$python" -m pip install --quiet --no-compile --constraint "$root/constraints.txt" "$@" ||
    fail "pip could not install ${*: -1}; its message is above"
}

install_package() {
  check_tools
  supported "$python" && [ -x "$venv/bin/pip" ] || create_venv
  "$python" -c 'import os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' \
    2>/dev/null || fail "Python's headers are missing. On Debian or Ubuntu: sudo apt install python3-dev"
  echo "Setting up $venv. This takes a few minutes, once." >&2
  pip_install --upgrade --upgrade-strategy eager --editable "$root$1"
}

supported "$python" || rm -f "$venv"/*.stamp
built_from=$(
  cd "$root" &&
    find CMakeLists.txt package.xml setup.py pyproject.toml requirements*.txt constraints.txt \
      scripts/program.in cmake msg launch config -type f -not -name '*.pyc' -exec cksum {} + | sort | cksum
)
# scripts/test sets $extras. Its installation is a superset, so it also satisfies scripts/demo.
once "package${extras:+-$extras}" "$root $built_from" install_package "${extras:+[$extras]}"
echo "$root $built_from" >"$venv/package.stamp"
