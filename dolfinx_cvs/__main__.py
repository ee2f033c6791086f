"""``python -m dolfinx_cvs`` is the ``dolfinx-cvs`` command."""

from dolfinx_cvs.cli.main import main

raise SystemExit(main())
