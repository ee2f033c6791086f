"""The ``dolfinx-cvs`` command."""
