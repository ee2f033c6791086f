"""Read samples from text, NumPy and MATLAB files."""

import io
import math
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.io

from dolfinx_cvs.cli.tables.remarks import holds_remarks, remark_note, remark_warnings
from dolfinx_cvs.cli.tables.table import SampleFileError, Table, select_columns
from dolfinx_cvs.cli.tables.text import parse_text

__all__ = ["MAX_BYTES", "SampleFileError", "Table", "read_table"]

#: The largest file that is read, and the most that a compressed one may unpack to.
MAX_BYTES = 256 * 2**20

_SPREADSHEET = "it is a spreadsheet; save the sheet as CSV"
_SPREADSHEET_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_REFUSED = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"MATLAB 7.3": "MATLAB's v7.3 format is not read; save it with save('samples.mat', '-v7')",
    b"\x89HDF": "HDF5 is not read; save it as CSV or .npz, or in Octave with save -v7",
    b"# Created by Octave": "Octave's text format is not read; save it with save -v7",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
}
_MAT_HEADER_BYTES = 128  # fixed by the format of MATLAB 5 files
_MAT_COMPRESSED = 15  # that format's code for a compressed element

_Arrays = list[tuple[str, np.ndarray]]


def read_table(
    path: str | os.PathLike[str],
    *,
    ragged: bool = False,
    decimal: str | None = None,
    use: Sequence[str] | None = None,
) -> Table:
    """Read a file with a row for each sample and a column for each model.

    Args:
        path: Delimited text, ``.npy``, ``.npz`` or ``.mat``. The last two hold either one matrix
            or a vector for each column. Nothing is ever unpickled.
        ragged: Whether columns may end at different rows.
        decimal: The decimal mark of a text file, ``"."`` or ``","``; by default it is detected.
        use: The columns to read, in this order, by name or by number from 1. The others may hold
            anything. By default all are read but those of remarks.

    Returns:
        The columns, none of them empty and all values finite.

    Raises:
        SampleFileError: If the file is unreadable, damaged, ambiguous or beyond ``MAX_BYTES``.
            The message names the file, the cause and, where there is one, the line.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.', ',' or None, not {decimal!r}")
    try:
        data = _read_bytes(Path(path))
        arrays = _load_arrays(data, Path(path).suffix.lower())
        if arrays is None:
            return parse_text(data, ragged=ragged, decimal=decimal, use=use)
        return _tabulate(arrays, ragged, use)
    except SampleFileError as error:
        raise SampleFileError(f"{path}: {error}") from error.__cause__


def _read_bytes(path: Path) -> bytes:
    try:
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe does not tell its size.
    except OSError as error:
        raise SampleFileError(f"cannot be read: {error.strerror}") from error
    _check_size(len(data))
    if not data:
        raise SampleFileError("the file is empty")
    return data


def _check_size(size: int, what: str = "it is") -> None:
    if size > MAX_BYTES:
        raise SampleFileError(
            f"{what} larger than the limit of {MAX_BYTES / 2**20:g} MiB; "
            "load it in Python and call dolfinx_cvs.aggregate"
        )


def _load_arrays(data: bytes, suffix: str) -> _Arrays | None:
    """Return the arrays in a binary file, or None for text. The content outranks the suffix."""
    for magic, advice in _REFUSED.items():
        if data.startswith(magic):
            raise SampleFileError(advice)
    if data.startswith(b"\x93NUMPY"):
        with _reading(".npy"):
            return [("", _load_npy(data))]
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if suffix in _SPREADSHEET_SUFFIXES:
            raise SampleFileError(_SPREADSHEET)
        with _reading(".npz"):
            return _load_npz(data)
    # Version 4 has no signature, and `save -ascii` writes text under the same suffix.
    tagged = data.startswith(b"MATLAB 5.0 MAT-file") or data[124:128] in (b"\0\1IM", b"\1\0MI")
    if tagged or (suffix == ".mat" and b"\0\0" in data[:4]):
        with _reading(".mat"):
            return _load_mat(data, tagged)
    if suffix in (".npy", ".npz"):
        raise SampleFileError(f"it is not a {suffix} file, or it is truncated")
    return None


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Report whatever a loader raises on a damaged file; there is no common type."""
    try:
        yield
    except SampleFileError:
        raise
    except Exception as error:
        raise SampleFileError(
            f"the {kind} file is truncated or damaged; copy or save it again"
        ) from error


def _load_npy(data: bytes) -> np.ndarray:
    file, npy = io.BytesIO(data), np.lib.format
    short = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise SampleFileError(
            "it holds pickled Python objects, which are never loaded; save arrays of numbers, "
            "as in numpy.savez(file, high=..., low=...)"
        )
    # NumPy would allocate whatever the header claims.
    if math.prod(shape) * dtype.itemsize > len(data) - file.tell():
        raise EOFError(f"too short for an array of shape {shape}")
    return npy.read_array(io.BytesIO(data), allow_pickle=False)


def _load_npz(data: bytes) -> _Arrays:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "content.xml" in names:
            raise SampleFileError(_SPREADSHEET)
        if not all(name.endswith(".npy") for name in names):
            raise SampleFileError("it is a ZIP archive, not a .npz file; unpack it first")
        _check_size(sum(member.file_size for member in archive.infolist()), "unpacked, it is")
        return [(name.removesuffix(".npy"), _load_npy(archive.read(name))) for name in names]


def _load_mat(data: bytes, tagged: bool) -> _Arrays:
    if tagged:
        _check_mat_size(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # SciPy only warns of a variable that it cannot read.
        variables = scipy.io.loadmat(io.BytesIO(data))
    return [(name, np.asarray(value)) for name, value in variables.items() if name[:2] != "__"]


def _check_mat_size(data: bytes) -> None:
    """Measure the variables by unpacking them, since the file does not state their size."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    position, total = _MAT_HEADER_BYTES, 0
    while position < len(data):
        kind, size = tag.unpack_from(data, position)
        start, position = position + tag.size, position + tag.size + size
        if position > len(data):
            raise EOFError("it ends inside a variable")
        if kind == _MAT_COMPRESSED:
            size = len(zlib.decompressobj().decompress(data[start:position], MAX_BYTES + 1 - total))
        total += size
        _check_size(total, "unpacked, it is")


def _tabulate(arrays: _Arrays, ragged: bool, use: Sequence[str] | None) -> Table:
    if not arrays:
        raise SampleFileError("it holds no arrays")
    named = True
    if len(arrays) == 1:
        name, array = arrays[0]
        if array.dtype.names:
            arrays = [(field, _unwrap(array[field])) for field in array.dtype.names]
        elif not name or not _is_vector(array):
            arrays, named = _matrix_columns(array), False
    header = tuple(name for name, _ in arrays)
    texts = {i: cells for i, (_, array) in enumerate(arrays) if (cells := _strings(array))}
    remarks = {i: cells for i, cells in texts.items() if holds_remarks(cells)}
    positions = select_columns(header, use, remarks)
    chosen = [arrays[i] for i in positions]
    columns = tuple(_as_samples(name, array) for name, array in chosen)
    if not ragged and len({len(column) for column in columns}) > 1:
        lengths = ", ".join(f"{name!r} has {array.size}" for name, array in chosen)
        raise SampleFileError(f"paired samples need columns of the same length, but {lengths}")
    notes, doubts = [], []
    for i, cells in remarks.items():
        notes.append(remark_note(header[i], cells))
        doubts += remark_warnings(header[i], cells, range(1, len(cells) + 1), "row")
    names = tuple(name for name, _ in chosen)
    return Table(names, columns, named, header, tuple(positions), tuple(notes), tuple(doubts))


def _strings(array: np.ndarray) -> list[str]:
    """Return the entries of an array of strings or of a MATLAB cell array of them, if it is one."""
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "replace")
    if array.dtype.kind == "U":
        return list(array.ravel().tolist())
    if array.dtype == object:
        cells = [np.asarray(cell) for cell in array.ravel()]
        if all(cell.dtype.kind == "U" or not cell.size for cell in cells):
            return [" ".join(cell.ravel().tolist()) for cell in cells]
    return []


def _unwrap(field: np.ndarray) -> np.ndarray:
    """Take the value out of a field of a MATLAB struct."""
    return np.asarray(field.item()) if field.dtype == object and field.size == 1 else field


def _is_vector(array: np.ndarray) -> bool:
    return array.ndim == 1 or (array.ndim == 2 and 1 in array.shape)


def _matrix_columns(array: np.ndarray) -> _Arrays:
    if array.size == 0:
        raise SampleFileError("it holds no samples")
    if _is_vector(array):
        return [("1", array)]
    if array.ndim != 2:
        raise SampleFileError(f"expected a dense vector or matrix, not the shape {array.shape}")
    if array.shape[1] > array.shape[0]:
        raise SampleFileError(
            f"the matrix of shape {array.shape} has more columns than rows; "
            "transpose it, so that each row is a sample"
        )
    return [(str(j), column) for j, column in enumerate(array.T, start=1)]


def _as_samples(name: str, array: np.ndarray) -> np.ndarray:
    advice = "save only a vector for each model, or choose some with --high and --low"
    if array.dtype.kind == "c":
        raise SampleFileError(f"column {name!r} is complex; save its real part or its modulus")
    if array.dtype.kind not in "biuf":
        raise SampleFileError(f"column {name!r} is not an array of numbers; {advice}")
    if array.size == 0:
        raise SampleFileError(f"column {name!r} holds no samples")
    if not _is_vector(array):
        raise SampleFileError(f"{name!r} has the shape {array.shape}; {advice}")
    with np.errstate(over="ignore", invalid="ignore"):
        values = array.astype(float).ravel()
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        raise SampleFileError(
            f"row {bad[0] + 1}, column {name!r}: {values[bad[0]]} is a missing or infinite value; "
            "every sample must be finite"
        )
    return values
