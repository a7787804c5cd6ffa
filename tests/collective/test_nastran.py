"""Nastran's files of several matrices, and the real exports in the shared folder."""

import json

import numpy as np
import pytest
import scipy.linalg as la
from mpi4py import MPI
from spectra import random_hermitian
from support import HAS_MUMPS, SHARED, needs_shared
from writers import dense, dmig, op4

import eed_mpi
from eed_mpi.runtime.agreement import on_root

K = np.array([[2.5e5, -1.25e-3, 0, 0], [-1.25e-3, 20, 0.125, 0], [0, 0.125, 3, -1], [0, 0, -1, 4]])
M = np.diag([2.0, 0, 1.5, 3])
EXPORTS = SHARED / "exports"


@pytest.fixture
def file(folder):
    def holding(content):
        MPI.COMM_WORLD.Barrier()
        on_root(MPI.COMM_WORLD, lambda: (folder / "model").write_bytes(content))
        return folder / "model"

    return holding


@pytest.mark.parametrize("style", ["small", "large", "free"])
def test_dmig_in_every_field_format(style, file):
    for spelt in (bytes, bytes.lower, lambda text: text.replace(b"\n", b"\r\n")):
        path = file(spelt(dmig(style, KAAX=K, MAAX=M)))
        matrix = eed_mpi.read_matrix(f"{path}:kaax")
        assert np.array_equal(dense(matrix), K) and matrix.labels == [(1, 1), (1, 2), (1, 3), (2, 1)]
    result = eed_mpi.solve(f"{path}:KAAX", mass=f"{path}:MAAX", count=3)
    np.testing.assert_allclose(result.eigenvalues, np.sort(1 / la.eigvalsh(M, K)[1:]), rtol=1e-9)
    assert result.summary["effective_mass"] is None  # no rigid motion leaves this K unstrained


def test_dmig_rows_are_those_of_both_matrices(file):
    """A lumped mass on a freedom that has no stiffness, and a scalar point."""
    stiffness, labels = K * np.outer(*[[1, 1, 0, 1]] * 2), [(7, 0), (9, 2), (30, 1), (30, 6)]
    path = file(dmig(labels=labels, KAAX=stiffness, MAAX=M))
    result = eed_mpi.solve(f"{path}:KAAX", mass=f"{path}:MAAX", count=2)
    assert result.labels == labels and result.eigenvalues == pytest.approx([0, 4 / 3], abs=1e-12)


def test_complex_dmig(file):
    matrix = random_hermitian(1, 5) + np.eye(5)
    assert np.array_equal(dense(eed_mpi.read_matrix(file(dmig(H=matrix)))), matrix)
    polar = b"DMIG,H,0,1,4,0,1\nDMIG,H,1,1,,1,1,2.,0.\n,2,1,3.,90.\nDMIG,H,2,1,,1,1,3.,-90.\n"
    np.testing.assert_allclose(dense(eed_mpi.read_matrix(file(polar))), [[2, -3j], [3j, 0]], atol=1e-15)


@pytest.mark.parametrize(
    "write", [op4, lambda **named: op4("bigmat", "<", **named), dmig], ids=["text", "binary", "dmig"]
)
def test_several_matrices_are_listed_and_told_apart(write, file):
    path = file(write(MXX=M + np.eye(4), K4XX=K / 2, KXX=K))
    with pytest.raises(
        eed_mpi.MatrixError, match=r"MXX \(4 × 4\), K4XX.*KXX looks like the stiffness. MXX looks like the mass"
    ):
        eed_mpi.read_matrix(path)
    with pytest.raises(eed_mpi.MatrixError, match="no single matrix 'KAA'"):
        eed_mpi.read_matrix(f"{path}:KAA")
    assert np.array_equal(dense(eed_mpi.read_matrix(f"{path}:KXX")), K)
    alone = eed_mpi.read_matrix(file(write(LL=2 * K, KXX=K)))
    assert np.array_equal(dense(alone), K) and "LL (4 × 4), KXX" in alone.notices[0]
    path = file(write(KXX=K).removesuffix(b"ENDDATA\n") + write(KXX=2 * K))
    assert np.array_equal(dense(eed_mpi.read_matrix(f"{path}:KXX#2")), 2 * K)
    with pytest.raises(eed_mpi.MatrixError, match="KXX#1"):
        eed_mpi.read_matrix(f"{path}:KXX")


REFUSED = {
    "ansys": (np.array([100, -(2**31), 4, -1] * 30, "<i4").tobytes(), r"ANSYS.*\.full.*\*EXPORT"),
    "no dmig": (b"$ a model\nGRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\n", "no DMIG cards"),
    "both triangles": (b"DMIG,K,0,6,2\nDMIG,K,1,1,,2,1,1.\nDMIG,K,2,1,,1,1,1.\n", "both triangles"),
    "no header": (b"DMIG,K,1,1,,1,1,1.\n", "no header card"),
    "a word": (b"DMIG,K,0,6,2\nDMIG,K,1,1,,1,1,two\n", "line 2.*'two' is not a number"),
    "a component": (b"DMIG,K,0,6,2\nDMIG,K,1,7,,1,1,2.\n", "line 2.*grid or component"),
    "a lost line": (b"".join(np.delete(op4(K=K).splitlines(True), 3)), "damaged"),
    "not square": (op4(P=K[:, :2]), "not square"),
    "huge": (
        b"99999999 99999999 6 2K\n100000000 1 1\n 1.0\n".replace(b"9" * 8, b"9" * 12).replace(
            b"100000000", b"1" + b"0" * 12
        ),
        "index type|memory",
    ),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(case, file):
    with pytest.raises(eed_mpi.MatrixError, match=REFUSED[case][1]):
        eed_mpi.read_matrix(file(REFUSED[case][0]))


def solve_export(expected, values, **request):
    result = eed_mpi.solve(EXPORTS / expected["stiffness"], **request)
    assert result.summary["n"] == expected["n"] and (result.proven or not HAS_MUMPS)
    np.testing.assert_allclose(result.eigenvalues, np.sort(values), rtol=0, atol=1e-9 * np.abs(values).max())
    return result


@needs_shared
def test_every_export():
    for expected in json.loads((EXPORTS / "expected.json").read_text()).values():
        how = {name: EXPORTS / expected[name] for name in ("mass", "coordinates") if name in expected}
        requests = {"lowest": {}, "highest": {"largest": True}, "lowest_above_zero": {"lower": 1e-6}}
        (key,) = requests.keys() & expected
        how |= {"count": len(expected[key]), "drop_fixed": "fixed_rows" in expected, **requests[key]}
        masses = solve_export(expected, expected[key], **how).summary["effective_mass"]
        if "buckling" in expected:
            np.testing.assert_allclose(masses["modes"], expected["effective_mass"], rtol=1e-6, atol=1e-9)
            np.testing.assert_allclose(masses["total"], expected["total_mass"])
            geometric, negative = EXPORTS / expected["buckling"], expected["negative_load_factors"]
            solve_export(expected, expected["load_factors"], buckling=geometric, count=8)
            solve_export(expected, negative, buckling=geometric, lower=1.001 * min(negative), upper=0)
