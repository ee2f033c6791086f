"""The binary records in a store's sample files; ``docs/store.md`` gives the layout."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.statistics.power_sums import PowerSums
from dolfinx_cvs.statistics.tally import Batch, Summary
from dolfinx_cvs.statistics.weighted_sums import REPLICATES_PER_FOLD, WeightedSums

# Body length, start, stop, models, outputs, order (0 for values), folds, draws retried. The
# folds are negative in a record of weighted draws.
HEADER = struct.Struct("<3q5i")
CHECKSUM = struct.Struct("<I")


def encode(piece: Batch | Summary) -> bytes:
    """Return the record of a batch."""
    if isinstance(piece, Batch):
        stop, outputs = piece.start + len(piece.values), piece.values.shape[1]
        weights = [] if piece.weights is None else [piece.weights]
        kind, arrays = (0, -len(weights), piece.retried), [piece.values, *weights]
    else:
        sums = piece.sums
        stop, outputs = piece.stop, sums.shift.shape[1]
        kind = (sums.order, len(sums.count) * (-1 if isinstance(sums, WeightedSums) else 1), 0)
        arrays = list(vars(sums).values())
    body = b"".join(np.asarray(a, "<f8").tobytes() for a in [piece.group, piece.seconds, *arrays])
    record = HEADER.pack(len(body), piece.start, stop, len(piece.group), outputs, *kind) + body
    return record + CHECKSUM.pack(zlib.crc32(record))


def read(path: Path) -> Iterator[Batch | Summary]:
    """Yield a file's records, up to the first that is torn or damaged."""
    remaining = path.stat().st_size
    with path.open("rb") as file:
        while len(header := file.read(HEADER.size)) == HEADER.size:
            length, start, stop, models, outputs, order, folds, retried = HEADER.unpack(header)
            remaining -= HEADER.size + length + CHECKSUM.size
            if length <= 0 or remaining < 0:
                return
            body = file.read(length)
            if file.read(CHECKSUM.size) != CHECKSUM.pack(zlib.crc32(body, zlib.crc32(header))):
                return
            numbers = np.frombuffer(body, "<f8")
            group = tuple(int(index) for index in numbers[:models])
            seconds, data = numbers[models : 2 * models], numbers[2 * models :]
            if order:
                yield Summary(
                    group, start, stop, _sums(data, order, folds, outputs, models), seconds
                )
                continue
            values, weights = np.split(data, [(stop - start) * outputs * models])
            values = values.reshape(-1, outputs, models)
            yield Batch(group, start, values, seconds, retried, weights if folds else None)


def _sums(data: Array, order: int, folds: int, outputs: int, models: int) -> PowerSums:
    own = (abs(folds), outputs, models)
    paired = (*own, order + 1, models, order + 1)
    shapes = [own[:1], own, own, paired]
    if folds < 0:
        shapes += [paired, (*own, order + 1, REPLICATES_PER_FOLD), (-folds, REPLICATES_PER_FOLD)]
    parts = np.split(data, np.cumsum([np.prod(shape) for shape in shapes[:-1]]))
    count, *arrays = (part.reshape(shape) for part, shape in zip(parts, shapes))
    if folds > 0:
        return PowerSums(count.astype(int), *arrays)
    arrays[-1] = arrays[-1].astype(int)
    return WeightedSums(count.astype(int), *arrays)
