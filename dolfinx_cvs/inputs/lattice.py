"""An extensible rank-1 lattice in base two, constructed component by component.

Each component minimises the worst ratio, over the sizes ``2**m``, of the shift-averaged
worst-case error in a weighted Sobolev space to the best that this component could reach at that
size. The odd residues modulo ``2**m`` are the powers of five up to sign, so the errors of all
candidates are one cyclic correlation: the fast construction of Cools, Kuo and Nuyens.
"""

from functools import cache

import numpy as np

from dolfinx_cvs._typing import Array

OPTIMISED_BITS = 16  # 65,536 points in a replicate; the search grows with that size
BITS = 32  # so that the product of an index and a component fits in 64


def _bernoulli(x: Array) -> Array:
    return x * (x - 1) + 1 / 6


@cache
def generating_vector(dimension: int) -> Array:
    """Return the generating vector, optimised for ``2**3`` to ``2**16`` points."""
    size = 2**OPTIMISED_BITS
    candidates = np.array([pow(5, k, size) for k in range(size // 4)])
    # The points that each doubling adds, up to sign, in the order of the powers of five.
    added = [candidates[: 2**m // 4] * (size >> m) % size for m in range(3, OPTIMISED_BITS + 1)]
    kernels = [np.fft.rfft(_bernoulli(index / size)) for index in added]
    everything = np.arange(size)
    coarsest = everything[:: size // 4]
    product = np.ones(size)
    vector = np.empty(dimension, dtype=np.uint64)
    for j in range(dimension):
        weight = 1 / (j + 1)
        # Sums over the points so far, for every candidate: the first four are alike for all.
        total = np.array([(product[coarsest] * (1 + weight * _bernoulli(coarsest / size))).sum()])
        worst = np.zeros(1)
        for index, kernel in zip(added, kernels):
            correlation = np.fft.irfft(np.fft.rfft(product[index]).conj() * kernel, len(index))
            total = np.tile(total, 2) + 2 * (product[index].sum() + weight * correlation)
            error = total / (4 * len(index)) - 1
            worst = np.maximum(np.tile(worst, 2), error / error.min())
        # Rounding settles exact ties in the same way on every machine.
        best = candidates[np.argmin(worst.round(4))] if j else 1
        product *= 1 + weight * _bernoulli(everything * best % size / size)
        vector[j] = best
    # Arbitrary high bits leave the optimised sizes alone and let the lattice grow past them.
    high = np.random.Philox(key=0).random_raw(dimension) % 2 ** (BITS - OPTIMISED_BITS)
    return vector + (high << OPTIMISED_BITS)


def points(index: Array, dimension: int) -> Array:
    """Return points in radical-inverse order, so that the first ``2**m`` form a lattice."""
    bits = np.arange(BITS, dtype=np.uint64)
    reverse = ((index.astype(np.uint64)[:, None] >> bits & 1) << bits[::-1]).sum(axis=1)
    return (reverse[:, None] * generating_vector(dimension) % 2**BITS) / 2**BITS
