"""Independent writers of every format, each from a dense symmetric array to a file's bytes."""

import bz2
import gzip
import io
import lzma
import tarfile

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp


def dense(matrix):
    """A distributed matrix, whole."""
    return sp.vstack(matrix.rows.comm.allgather(matrix.block)).toarray()


def captured(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def market(array, symmetry="symmetric"):
    return captured(lambda stream: scipy.io.mmwrite(stream, array, precision=17, symmetry=symmetry))


def boeing(array, kind="rsa"):
    columns = sp.csc_matrix(np.tril(array) if kind[1] in "sh" else array)

    def cards(numbers, pattern, width):
        fields = [format(number, pattern) for number in numbers]
        return ["".join(fields[first : first + width]) for first in range(0, len(fields), width)]

    parts = [
        cards(columns.indptr + 1, "5d", 16),
        cards(columns.indices + 1, "2d", 40),
        cards(columns.data.view(float), "25.17E", 3),
    ]
    sizes = [sum(map(len, parts)), *map(len, parts)]
    header = [
        "A test matrix".ljust(72) + "KEY",
        "".join(f"{size:14d}" for size in sizes),
        f"{kind:14}{len(array):14d}{len(array):14d}{columns.nnz:14d}{0:14d}",
        f"{'(16I5)':16}{'(40I2)':16}(1P,3D25.17)",
    ]
    return "\n".join([*header, *parts[0], *parts[1], *(line.replace("E", "D") for line in parts[2]), ""]).encode()


def petsc(array, index=">i4", value=">f8"):
    rows = sp.csr_matrix(array)
    integers = np.r_[1211216, array.shape, rows.nnz, np.diff(rows.indptr), rows.indices]
    return integers.astype(index).tobytes() + rows.data.astype(value).tobytes()


def matlab_hdf5(array):
    def write(stream):
        columns = sp.csc_matrix(array)
        with h5py.File(stream, "w", userblock_size=512) as file:
            group = file.create_group("Problem/A")
            group.attrs["MATLAB_sparse"] = len(array)
            group["data"], group["ir"], group["jc"] = (
                columns.data.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(array) else columns.data,
                columns.indices.astype("u8"),
                columns.indptr.astype("u8"),
            )
        stream.seek(0)
        stream.write(b"MATLAB 7.3 MAT-file")

    return captured(write)


def matlab(**variables):
    return captured(lambda stream: scipy.io.savemat(stream, variables, do_compression=True))


def archive(files):
    def write(stream):
        with tarfile.open(fileobj=stream, mode="w:gz") as tar:
            for name, content in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                tar.addfile(member, io.BytesIO(content))

    return captured(write)


WRITERS = {
    "market symmetric": lambda array: market(sp.coo_matrix(array)),
    "market general": lambda array: market(sp.coo_matrix(array), "general"),
    "market array": market,
    "market general array": lambda array: market(array, "general"),
    "gzip": lambda array: gzip.compress(market(sp.coo_matrix(array))),
    "bzip2": lambda array: bz2.compress(market(sp.coo_matrix(array))),
    "xz": lambda array: lzma.compress(market(sp.coo_matrix(array))),
    "tar of market": lambda array: archive({"m/m_b.mtx": market(array[:, :1], "general"), "m/m.mtx": market(array)}),
    "tar of boeing": lambda array: archive({"m/m.rb": boeing(array), "m/m_notes.txt": b"notes"}),
    "boeing symmetric": boeing,
    "boeing unsymmetric": lambda array: boeing(array, "RUA"),
    "petsc": petsc,
    "petsc 64-bit": lambda array: petsc(array, ">i8"),
    "petsc gzip": lambda array: gzip.compress(petsc(array)),
    "petsc dense": lambda array: np.r_[1211216, array.shape, -1].astype(">i4").tobytes()
    + array.astype(">f8").tobytes(),
    "matlab struct": lambda array: matlab(Problem={"name": "m", "A": sp.csc_matrix(array)}),
    "matlab bare": lambda array: matlab(K=array, note="text"),
    "matlab 7.3": matlab_hdf5,
    "npy": lambda array: captured(lambda stream: np.save(stream, array)),
    "npz": lambda array: captured(lambda stream: sp.save_npz(stream, sp.csr_matrix(array))),
}


def complex_triplets(array):
    entries = sp.coo_matrix(array)
    lines = (
        f"{i + 1} {j + 1} {z.real} {z.imag}\n" for i, j, z in zip(entries.row, entries.col, entries.data, strict=True)
    )
    return "".join(lines).encode()


COMPLEX_WRITERS = {
    "market hermitian": lambda array: market(sp.coo_matrix(array), "hermitian"),
    "market general": lambda array: market(sp.coo_matrix(array), "general"),
    "market array": lambda array: market(array, "hermitian"),
    "boeing": lambda array: boeing(array, "cha"),
    "petsc": lambda array: petsc(array, value=">c16"),
    "matlab": lambda array: matlab(A=sp.csc_matrix(array)),
    "matlab 7.3": matlab_hdf5,
    "npy": lambda array: captured(lambda stream: np.save(stream, array)),
    "npz": lambda array: captured(lambda stream: sp.save_npz(stream, sp.csr_matrix(array))),
    "triplets": complex_triplets,
    "one triangle of triplets": lambda array: complex_triplets(np.triu(array)),
}
