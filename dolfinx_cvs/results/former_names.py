"""The modules that results pickled by release 0.1.0 name, so that they still open."""

import sys
from types import ModuleType

from dolfinx_cvs.results import reliability, result


def register() -> None:
    """Make the former names importable."""
    package = "dolfinx_cvs.drivers"
    sys.modules[package] = ModuleType(package)
    sys.modules[f"{package}.result"] = result
    sys.modules[f"{package}.reliability"] = reliability
