#!/usr/bin/env bash
# The README's example runs outside the checkout, installed from a wheel and from a git URL.
set -euo pipefail
checkout=$PWD work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python -m build --outdir "$work/dist" . >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
awk '/^```python/ { on = 1; next } /^```/ && on { exit } on' README.md >"$work/example.py"
cd "$work"
for source in dist/*.whl "git+file://$checkout"; do
  rm -rf site
  python -m pip install --quiet --no-deps --target site "$source"
  export PYTHONPATH=$work/site
  python -c 'import dolfinx_whitneygp as w, sys; sys.exit(not w.__file__.startswith(sys.argv[1]))' "$work"
  python example.py
  python site/bin/whitneygp info plate.wgp
  python -c 'import dolfinx_whitneygp as w; w.Circuit.load("plate.wgp").export("plate.fmu")'
done
