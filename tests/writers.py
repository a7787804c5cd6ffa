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


def _strings(column, layout):
    """The first row and the values of each run."""
    rows = np.flatnonzero(column)
    runs = [rows] if layout == "dense" else np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [(run[0] + 1, column[run[0] : run[-1] + 1].copy().view(float)) for run in runs if len(run)]


def _op4_columns(array, layout, words):
    """For each, a list of its groups of integers and its runs of values. A value takes so many `words`."""
    for number, column in enumerate(array.T, 1):
        parts = []
        for row, values in (strings := _strings(column, layout)):
            length = words * len(values) + 1
            parts += [*{"dense": [], "sparse": [[row + 65536 * length]], "bigmat": [[length, row]]}[layout], values]
        total = sum(len(part) * (1 if isinstance(part, list) else words) for part in parts)
        if strings:
            yield [[number, strings[0][0] * (layout == "dense"), total], *parts]
    yield [[array.shape[1] + 1, 1, words], np.ones(1)]


def op4(layout="sparse", order=None, word=4, **matrices):
    """As text, unless a byte `order` is given."""
    pieces = []
    for name, array in matrices.items():
        rows, columns = array.shape
        header = [
            columns,
            -rows if layout == "bigmat" else rows,
            6 if rows == columns else 2,
            2 + 2 * np.iscomplexobj(array),
        ]
        if order is None:
            pieces.append(("".join(f"{number:8d}" for number in header) + f"{name:8}1P,3E24.16\n").encode())
            for part in (part for column in _op4_columns(array, layout, 2) for part in column):
                fields, each = [format(n, "8d" if isinstance(part, list) else "24.16E") for n in part], 3
                pieces += [("".join(fields[at : at + each]) + "\n").encode() for at in range(0, len(fields), each)]
            continue
        for column in [[header, name.ljust(2 * word).encode()], *_op4_columns(array, layout, 8 // word)]:
            kinds = {list: f"{order}i{word}", np.ndarray: f"{order}f8"}
            record = b"".join(
                part if isinstance(part, bytes) else np.array(part, kinds[type(part)]).tobytes() for part in column
            )
            pieces += [mark := np.array(len(record), f"{order}i4").tobytes(), record, mark]
    return b"".join(pieces)


def dmig(style="free", labels=None, **matrices):
    """Small and large fields hold fewer digits than a double has."""
    lines = ["$ a comment", "GRID,1,,0.,0.,0."]

    def card(*fields):
        count, width = (4, 16) if style == "large" else (8, 8)
        for at in range(0, len(fields), count):
            first = ("DMIG" if not at else "" if style == "large" else "+") + "*" * (style == "large")
            part = [str(field) for field in fields[at : at + count]]
            lines.append(
                ",".join([first, *part])
                if style == "free"
                else first.ljust(8) + "".join(each.rjust(width) for each in part)
            )

    def number(value):
        return {
            "small": f"{value:.2E}".replace("E+0", "+").replace("E-0", "-"),
            "large": f"{value:.9E}".replace("E", "D"),
        }.get(style, repr(float(value)))

    for name, array in matrices.items():
        names, is_complex = labels or [(1 + row // 3, 1 + row % 3) for row in range(len(array))], np.iscomplexobj(array)
        card(name, 0, 1 if is_complex else 6, 4 if is_complex else 2, 0, "", "", 99)
        for label, column in zip(names, (array if is_complex else np.triu(array)).T, strict=True):
            terms = [
                (*names[row], number(column[row].real), number(column[row].imag) * is_complex)
                for row in np.flatnonzero(column)
            ]
            card(name, *label, "", *(field for term in terms for field in term)) if terms else None
    return "\n".join([*lines, "ENDDATA", ""]).encode()


def elsi(array, integer="<i8"):
    columns = sp.csc_matrix(array)
    header = np.r_[170915, -910910, np.iscomplexobj(array), len(array), 8, columns.nnz, [-910910] * 10]
    return b"".join(
        part.tobytes()
        for part in (
            np.r_[header, columns.indptr[:-1] + 1].astype(integer),
            (columns.indices + 1).astype("<i4"),
            columns.data,
        )
    )


_OF_BOTH_KINDS = {
    "op4 dense": lambda array: op4("dense", K=array),
    "op4 sparse": lambda array: op4(K=array),
    "op4 bigmat": lambda array: op4("bigmat", K=array),
    "op4 binary dense": lambda array: op4("dense", "<", K=array),
    "op4 binary big-endian": lambda array: op4("sparse", ">", K=array),
    "op4 binary of 8-byte words": lambda array: op4("bigmat", "<", 8, K=array),
    "elsi": elsi,
    "elsi 32-bit": lambda array: elsi(array, "<i4"),
}
WRITERS |= _OF_BOTH_KINDS
COMPLEX_WRITERS |= _OF_BOTH_KINDS
