"""Files as people save them give the clean file's matrix, or an error that names the cause."""

import bz2
import gzip
import lzma
import re
import signal
import zipfile
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from spectra import random_symmetric
from support import eed_mpi_command, run, started, wait_for
from writers import WRITERS, archive, boeing, captured, dense, market, matlab, petsc

import eed_mpi
from eed_mpi.matrices import streams

MATRIX = np.array([[2.5, -1, 0], [-1, 20, 0.125], [0, 0.125, 3]])
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
CLEAN = BANNER + "% a comment\n3 3 5\n1 1 2.5\n2 1 -1\n2 2 2e1\n3 2 0.125\n3 3 3\n"
matrices = st.builds(
    lambda seed, n, power: (random_symmetric(seed, n) + np.eye(n)) * 10.0**power,
    st.integers(0, 999),
    st.integers(1, 14),
    st.integers(-100, 100),
)


@pytest.fixture
def read(tmp_path):
    def from_content(content):
        (tmp_path / "matrix").write_bytes(content.encode() if isinstance(content, str) else content)
        return eed_mpi.read_matrix(tmp_path / "matrix")

    return from_content


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=12)
@given(matrix=matrices)
def test_round_trip(kind, read, matrix):
    assert np.array_equal(dense(read(WRITERS[kind](matrix))), matrix)


@pytest.mark.parametrize("kind", WRITERS)
@given(matrix=matrices, cut=st.integers(1, 40) | st.integers(1, 5000))
def test_truncation_is_never_silent(kind, read, matrix, cut):
    try:
        shortened = read(WRITERS[kind](matrix)[:-cut])
    except eed_mpi.MatrixError:
        return
    assert np.array_equal(dense(shortened), matrix) or "cut short" in shortened.notices[0]


VARIANTS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "capitals": CLEAN.upper(),
    "tabs": CLEAN.replace(" ", "\t"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n"),
    "code page": CLEAN.replace("a comment", "déjà vu").encode("cp1252"),
    "late comments": CLEAN.replace("-1\n", "-1 % here\n% and here\n"),
    "fortran exponent": CLEAN.replace("2e1", "0.2D+02"),
    "upper triangle": CLEAN.replace("2 1 -1", "1 2 -1").replace("3 2 0", "2 3 0"),
    "mixed triangles": CLEAN.replace("2 1 -1", "1 2 -1"),
    "duplicates": CLEAN.replace("3 3 5", "3 3 7").replace("2 1 -1", "2 1 -3\n2 1 2").replace("3 3 3", "3 3 1\n3 3 2"),
    "no last line end": CLEAN.rstrip(),
    "boeing with crlf": boeing(MATRIX).replace(b"\n", b"\r\n"),
    "boeing in utf-16": boeing(MATRIX).decode().encode("utf-16"),
    "boeing without the exponent's letter": boeing(MATRIX).replace(b"D+", b"+0").replace(b"D-", b"-0"),
    "petsc with a vector after it": petsc(MATRIX) + np.array([1211214, 1], ">i4").tobytes() + bytes(8),
    "matlab with one matrix in a struct": matlab(model={"name": "bar", "parts": {"K": MATRIX}}),
    "matlab with other variables": matlab(A=MATRIX, M=np.eye(3), b=np.ones(3)),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants(variant, read):
    assert np.array_equal(dense(read(VARIANTS[variant])), MATRIX)


def test_pattern_and_integer_files(read):
    pattern = read("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n")
    integer = read("%%MatrixMarket matrix array integer symmetric\n2 2\n1\n1\n0\n")
    assert dense(pattern).tolist() == dense(integer).tolist() == [[1, 1], [1, 0]]


REFUSED = {
    "both triangles": (CLEAN.replace("3 3 5", "3 3 6") + "1 2 -1\n", "both triangles"),
    "one triangle": (CLEAN.replace("symmetric", "general"), "only the lower triangle"),
    "from zero": (CLEAN.replace("1 1 2.5", "0 0 2.5"), "Line 4.*0-based"),
    "past the end": (CLEAN.replace("3 3 3", "4 3 3"), "Line 8.*from 1 to 3"),
    "fractional index": (CLEAN.replace("3 3 3", "2.5 2 3"), "whole numbers"),
    "decimal comma": (CLEAN.replace("2.5", "2,5"), "decimal comma"),
    "fewer": (CLEAN.replace("3 3 5", "3 3 6"), "fewer entries"),
    "more": (CLEAN.replace("3 3 5", "3 3 4"), "more entries"),
    "values in a pattern": (CLEAN.replace("real", "pattern"), "calls for 2 numbers"),
    "word": (CLEAN.replace("2.5", "two"), "not a number"),
    "nan": (CLEAN.replace("2.5", "NaN"), "NaN"),
    "not square": (CLEAN.replace("3 3 5", "3 4 5"), "not square"),
    "no imaginary parts": (CLEAN.replace("real symmetric", "complex Hermitian"), "calls for 4 numbers"),
    "skew": (CLEAN.replace("symmetric", "skew-symmetric"), "skew"),
    "huge order": (BANNER + f"{10**19} {10**19} 1\n", "index type"),
    "huge count": (BANNER + f"1000 1000 {10**15}\n", "index type|memory"),
    "empty": ("", "empty"),
    "prose": ("Dear all,\n", "unknown"),
    "implied decimals": (boeing(MATRIX).replace(b"2.50000000000000000D+00", b"25".rjust(23)), "decimal point"),
    "complex symmetric petsc": (petsc(MATRIX * 1j, value=">c16"), "not Hermitian"),
    "complex symmetric matlab": (matlab(A=MATRIX * 1j), "not Hermitian"),
    "complex symmetric market": (market(MATRIX * (1 + 1j)), "not Hermitian"),
    "two matlab matrices": (matlab(K=MATRIX, M=MATRIX), r"several matrices \(K, M\)"),
    "a matlab struct": (matlab(model={"K": MATRIX, "M": MATRIX}, n=3), r"several matrices \(model.K, model.M\)"),
    "two in an archive": (archive({"a.mtx": CLEAN.encode(), "b.mtx": CLEAN.encode()}), "which matrix"),
    "pickle": (captured(lambda stream: np.save(stream, np.array([{}]), allow_pickle=True)), "pickled"),
    "pickle in npz": (captured(lambda stream: np.savez(stream, format=np.array([{}]))), "pickled"),
    "huge npy": (WRITERS["npy"](MATRIX).replace(b"(3, 3), }" + b" " * 12, b"(9999999, 9999999), }"), "too much"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(case, read):
    content, message = REFUSED[case]
    with pytest.raises(eed_mpi.MatrixError, match=message):
        read(content)


def test_decompression_is_bounded(read, monkeypatch):
    monkeypatch.setattr(streams, "_ALWAYS_ALLOWED_BYTES", 1 << 20)
    with pytest.raises(eed_mpi.MatrixError, match="expands"):
        read(bz2.compress(CLEAN.encode() + b"\n" * (8 << 20)))


def test_the_matrices_in_a_struct_of_matlab_7_3_are_listed(tmp_path):
    with h5py.File(path := tmp_path / "model.mat", "w") as file:
        file["model/K"], file["model/M"] = MATRIX, np.eye(3)
        file["model"].attrs["MATLAB_class"] = b"struct"
    for name in (path, f"{path}:model", f"{path}:K"):
        with pytest.raises(eed_mpi.MatrixError, match=r"model\.K, model\.M"):
            eed_mpi.read_matrix(name)
    assert np.array_equal(dense(eed_mpi.read_matrix(f"{path}:model.K")), MATRIX)


def repeated(compress, start, line):
    """About 8 GiB of one line. Compressed streams may simply follow one another."""
    return compress(start.encode()) + compress(line.encode() * ((8 << 20) // len(line))) * 1024


def zeros_in_npz(n, compression):
    def write(stream):
        with zipfile.ZipFile(stream, "w", compression) as archive, archive.open("a.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (n, n)})
            member.write(bytes(8 << 20))

    return captured(write)


HUGE = {
    "edges in bz2": (lambda: repeated(bz2.compress, "", "0 1\n"), "too long|expands"),
    "edges in gz": (lambda: repeated(gzip.compress, "3 3 999999999\n", "0 1 1\n"), "too long"),
    "blank lines in gz": (lambda: repeated(gzip.compress, "0 1\n", "\n"), "blank|too long"),
    "blank lines in xz": (lambda: repeated(lzma.compress, CLEAN, " \r\n"), "blank"),
    "blank lines in bz2": (lambda: repeated(bz2.compress, BANNER, "\n"), "blank"),
    "npz beyond the expansion": (lambda: zeros_in_npz(8000, zipfile.ZIP_BZIP2), "expands"),
    "npz beyond the address space": (lambda: zeros_in_npz(20_000, zipfile.ZIP_STORED), "too much"),
    "boeing": (lambda: b"t\n1 1 1 1\nRSA 1000 1000 100000000 0\n(16I5) (16I5) (4E20.12)\n", "memory"),
}


@pytest.mark.parametrize("case", HUGE)
def test_what_outgrows_the_address_space_is_refused_early(case, tmp_path):
    (tmp_path / "matrix").write_bytes(HUGE[case][0]())
    command = eed_mpi_command("solve", tmp_path / "matrix", "--laplacian", "--count", 1)
    finished = run(["bash", "-c", 'ulimit -v 4000000; exec "$@"', "-", *command], timeout=60)
    assert finished.returncode == 2 and re.search(HUGE[case][1], finished.stderr), finished.stderr


def test_a_signal_stops_a_read(tmp_path):
    path = tmp_path / "comments.gz"
    path.write_bytes(gzip.compress(BANNER.encode()) + gzip.compress(b"%\n" * (4 << 20), 1) * 500)

    def is_open(pid):
        with suppress(OSError):
            return any(link.readlink() == path for link in Path(f"/proc/{pid}/fd").iterdir())

    with started(eed_mpi_command("solve", path, "--count", 1)) as process:
        wait_for(lambda: is_open(process.pid))
        process.send_signal(signal.SIGTERM)
        output, _ = process.communicate(timeout=30)
    assert process.returncode == 3 and "SIGTERM while the matrix was being read" in output
