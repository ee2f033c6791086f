"""Runs first in every process of the tests, and spares it two delays of other people's code."""

import atexit
import functools
import gc
from importlib import metadata

# setuptools reads those of all installed packages six times for each form that is compiled.
metadata.entry_points = functools.cache(metadata.entry_points)
# A last search for garbage among the objects of SciPy and DOLFINx takes a third of a second.
atexit.register(gc.freeze)
