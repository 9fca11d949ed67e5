"""``python -m dolfinx_whitneygp`` is the ``whitneygp`` command."""

import sys

from dolfinx_whitneygp.cli import main

if __name__ == "__main__":
    sys.exit(main())
