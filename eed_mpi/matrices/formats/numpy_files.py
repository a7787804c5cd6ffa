"""NumPy's .npy and SciPy's .npz. Nothing is ever unpickled."""

import io
import math
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.formats.arrays import check_unpacked_size, entries_of, library_reader
from eed_mpi.matrices.streams import check_expansion


def _declared_bytes(stream: Any) -> int:
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise MatrixError(
            "The file holds pickled Python objects, which could run code and are never loaded. "
            "Save a sparse matrix with scipy.sparse.save_npz, or an array of numbers with numpy.save."
        )
    return math.prod(shape) * dtype.itemsize


def read_npy(stream: Any, memory: int) -> Entries:
    with library_reader():
        check_unpacked_size(_declared_bytes(stream), memory)
        stream.seek(0)
        return entries_of(np.load(stream, allow_pickle=False), memory)


def read_npz(stream: Any, memory: int) -> Entries:
    with library_reader():
        archive = zipfile.ZipFile(stream)
        names = archive.namelist()
        if not all(name.endswith(".npy") for name in names):
            raise MatrixError("This is a ZIP archive but no .npz file. Unpack it and name the matrix file.")
        size = sum(_declared_bytes(archive.open(name)) for name in names)
        check_unpacked_size(size, memory)
        check_expansion(size, stream.seek(0, io.SEEK_END))
        stream.seek(0)
        if "format.npy" in names:
            return entries_of(scipy.sparse.load_npz(stream), memory)
        if len(names) != 1:
            raise MatrixError(f"The file holds {len(names)} arrays. Save the matrix alone, with scipy.sparse.save_npz.")
        return entries_of(np.load(stream, allow_pickle=False)[names[0]], memory)
