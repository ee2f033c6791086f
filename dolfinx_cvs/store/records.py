"""The binary records in a store's sample files; ``docs/store.md`` gives the layout."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dolfinx_cvs.statistics.power_sums import PowerSums
from dolfinx_cvs.statistics.tally import Batch, Summary

# Body length, start, stop, models, outputs, order (0 for values), folds, draws retried.
HEADER = struct.Struct("<3q5i")
CHECKSUM = struct.Struct("<I")


def encode(piece: Batch | Summary) -> bytes:
    """Return the record of a batch."""
    if isinstance(piece, Batch):
        stop, outputs = piece.start + len(piece.values), piece.values.shape[1]
        kind, arrays = (0, 0, piece.retried), [piece.values]
    else:
        sums = piece.sums
        stop, outputs = piece.stop, sums.shift.shape[1]
        kind = (sums.order, len(sums.count), 0)
        arrays = [sums.count, sums.shift, sums.scale, sums.sums]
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
            if not order:
                yield Batch(group, start, data.reshape(-1, outputs, models), seconds, retried)
                continue
            shape = (folds, outputs, models)
            count, shift, scale, sums = np.split(data, folds + np.prod(shape) * np.arange(3))
            sums = sums.reshape(*shape, order + 1, models, order + 1)
            total = PowerSums(count.astype(int), shift.reshape(shape), scale.reshape(shape), sums)
            yield Summary(group, start, stop, total, seconds)
