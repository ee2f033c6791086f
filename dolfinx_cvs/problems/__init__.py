"""The example problems of the papers, written against the public interface alone.

Every function takes ``comm``, the communicator of its mesh, by default ``COMM_SELF``.
"""

import importlib
from typing import Any

from dolfinx_cvs.problems.closed_forms import (
    cubic_polynomial,
    exponential,
    exponential_control,
    monomials,
)
from dolfinx_cvs.problems.oscillators import duffing, duffing_controls

_WITH_MESHES = {
    "beam_levels": "beams",
    "dam": "seepage",
    "sheet_pile": "seepage",
    "sheet_pile_mesh": "seepage",
    "winkler_plate": "plate",
}

__all__ = [
    "beam_levels",
    "cubic_polynomial",
    "dam",
    "duffing",
    "duffing_controls",
    "exponential",
    "exponential_control",
    "monomials",
    "sheet_pile",
    "sheet_pile_mesh",
    "winkler_plate",
]


def __getattr__(name: str) -> Any:
    if name not in _WITH_MESHES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module("dolfinx_cvs.fem")  # says what to install if DOLFINx is missing
    return getattr(importlib.import_module(f"{__name__}.{_WITH_MESHES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
