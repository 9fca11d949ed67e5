#!/usr/bin/env bash
# Run a command in the project's environment, after setting that up.
set -euo pipefail
python=$(bash "$(dirname "$0")/setup.sh")
PATH="$(dirname "$python"):$PATH" exec "$@"
