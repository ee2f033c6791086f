"""Which column of a sample file plays which part in ``dolfinx-cvs aggregate``."""
