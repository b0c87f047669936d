# Sourced by run.sh and test.sh. `set_up [EXTRAS]` makes .venv hold the tested versions.
ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
VENV="$ROOT/.venv"

find_python() {
  local name
  for name in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
    if "$name" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' 2>/dev/null; then
      echo "$name"
      return
    fi
    [ "$name" != "${PYTHON:-}" ] || break
  done
  echo "kernode needs Python 3.11, 3.12 or 3.13. Install one, or set PYTHON to its path." >&2
  return 1
}

install() {
  local extras="$1" stamp="$2" wanted="$3" python
  # An environment that another tool made may lack only pip.
  "$VENV/bin/python" -m pip --version >/dev/null 2>&1 || "$VENV/bin/python" -m ensurepip >/dev/null 2>&1 || true
  # The marker outlives an interrupted install, after which no package can be trusted to be whole.
  if [ -e "$VENV/.installing" ] || ! "$VENV/bin/python" -m pip --version >/dev/null 2>&1 ||
    [ "$(cat "$VENV/.home" 2>/dev/null || echo "$ROOT")" != "$ROOT" ]; then
    python="$(find_python)"
    echo "Creating $VENV" >&2
    rm -rf "$VENV"
    mkdir "$VENV"
    touch "$VENV/.installing"
    "$python" -m venv "$VENV"
  fi
  touch "$VENV/.installing"
  echo "Installing kernode and its dependencies; the first time takes a few minutes." >&2
  if ! (cd "$ROOT" && "$VENV/bin/python" -m pip install -c constraints.txt -e ".${extras:+[$extras]}") \
    >"$VENV/install.log" 2>&1; then
    tail -n 20 "$VENV/install.log" >&2
    echo "The install failed; $VENV/install.log has the rest. Mend the cause and run this again." >&2
    return 1
  fi
  echo "$ROOT" >"$VENV/.home"
  echo "$wanted" >"$stamp"
  rm "$VENV/.installing"
}

set_up() {
  local extras="${1:-}" wanted stamp
  stamp="$VENV/.installed-${extras:-base}"
  wanted="$ROOT $(cat "$ROOT/pyproject.toml" "$ROOT/constraints.txt" | cksum)"
  (
    # Scripts started together take turns, where the system has flock.
    if command -v flock >/dev/null; then flock 9; fi
    if [ -e "$VENV/.installing" ] || [ ! -x "$VENV/bin/python" ] ||
      [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
      install "$extras" "$stamp" "$wanted"
    fi
  ) 9<"$ROOT/pyproject.toml"
}
