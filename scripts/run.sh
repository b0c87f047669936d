#!/usr/bin/env bash
# Sets up .venv, then runs `kernode ARGS`; with no arguments, the paper's three experiments.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"
set_up
if [ $# -gt 0 ]; then
  exec "$VENV/bin/kernode" "$@"
fi
for experiment in static_control micro meanfield; do
  printf '\n=== %s ===\n' "$experiment"
  "$VENV/bin/kernode" "experiment=$experiment"
done
printf '\nTo see the curves and figures, run this and open http://localhost:6006\n  %q --logdir outputs\n' \
  "$VENV/bin/tensorboard"
