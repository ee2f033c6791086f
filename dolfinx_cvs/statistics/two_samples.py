"""Whether two samples can be of one distribution."""

import warnings

from dolfinx_cvs._typing import Array

SIGNIFICANCE = 1e-6  # two samples of one model differ this much once in a million runs


def distributions_differ(a: Array, b: Array) -> bool:
    """Apply the Kolmogorov-Smirnov test, which holds however skewed the samples are."""
    from scipy.stats import ks_2samp  # slow to import

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of turning to the asymptotic p-value
        return bool(ks_2samp(a, b).pvalue < SIGNIFICANCE)
