"""Matrices as programs print them, decks that span files, and exports that were cut short."""

import io

import numpy as np
import pytest
from models import linear_elements
from mpi4py import MPI
from petsc4py import PETSc
from spectra import second_difference

import eed_mpi
from eed_mpi.runtime.agreement import on_root

WORLD = MPI.COMM_WORLD
K, M = second_difference(12).toarray() * 1.5, linear_elements(11, 11.0)[1].toarray()


@pytest.fixture
def write(folder):
    def holding(text, name="K.txt"):
        WORLD.Barrier()
        on_root(WORLD, lambda: (folder / name).write_text(text))
        return folder / name

    return holding


def dense(source):
    return np.vstack(WORLD.allgather(eed_mpi.read_matrix(source).block.toarray()))


def entries(array, first=1, spelling="{!r}"):
    places = np.argwhere(array).tolist()
    return "".join(f"{i + first:9} {j + first:9} {spelling.format(array[i, j].item())}\n" for i, j in places)


def rows(array, **style):
    np.savetxt(text := io.StringIO(), array, **style)
    return text.getvalue()


OLD, NEW = "# Sparse Matrix (Morse)  0x1\n# first line\n", "#  HashMatrix Matrix (COO) 0x1\n#  n m nnz half\n"
TURNED = K * np.exp(0.5j * np.subtract.outer(range(12), range(12)))
PRINTED = {
    "old FreeFEM": (f"{OLD}12 12 0  34\n{entries(K)}", K),
    "old FreeFEM, half": (f"{OLD}12 12 1  23\n{entries(np.tril(K))}", K),
    "new FreeFEM": (f"{NEW}12 12 34 0 0 0 0 \n{entries(K, 0)}", K),
    "new FreeFEM, half, from 1": (f"{NEW}12 12 23 1 1 0 0 \n{entries(np.tril(K))}", K),
    "complex FreeFEM": (f"{NEW}12 12 34 0 0 0 0 \n{entries(TURNED, 0, '({0.real!r},{0.imag!r})')}", TURNED),
    "FreeFEM's array": (f"12 12\t\n{rows(K)}", K),
    "savetxt": (rows(K, header="stiffness"), K),
    "a spreadsheet": (rows(K, delimiter=",", fmt="%g"), K),
    **{f"{n} rows": (rows(K[:n, :n], delimiter=";"), K[:n, :n]) for n in (2, 3, 4, 5)},
}


@pytest.mark.parametrize("case", PRINTED)
def test_a_printed_matrix_is_read_whole_or_refused(case, write):
    text, expected = PRINTED[case]
    np.testing.assert_allclose(dense(write(text)), expected, rtol=1e-15)
    with pytest.raises(eed_mpi.MatrixError):
        eed_mpi.read_matrix(write("".join(text.splitlines(True)[:-1])))


@pytest.mark.parametrize("kind", ["aij", "dense"])
def test_petscs_matlab_text(kind, folder, write):
    matrix, path = eed_mpi.read_matrix(K, comm=MPI.COMM_SELF).to_petsc().convert(kind), folder / f"K{WORLD.rank}.m"
    viewer = PETSc.Viewer().createASCII(str(path), comm=MPI.COMM_SELF)
    viewer.pushFormat(PETSc.Viewer.Format.ASCII_MATLAB)
    matrix.view(viewer)
    for item in (viewer, matrix):
        item.destroy()
    assert np.array_equal(dense(write(path.read_text())), K)
    with pytest.raises(eed_mpi.MatrixError, match="more than one"):
        eed_mpi.read_matrix(write(2 * path.read_text()))


def cards(name, array):
    columns = (
        f"DMIG,{name},{j + 1},1,\n" + "".join(f",{i + 1},1,{array[i, j]:.17f}\n" for i in np.flatnonzero(column))
        for j, column in enumerate(np.triu(array).T)
    )
    return [f"DMIG,{name},0,6,2,0,,,{len(array)}\n", *"".join(columns).splitlines(True)]


STIFFNESS, MASS = cards("KAAX", K), cards("MAAX", M)


def test_include_is_followed_and_enddata_ends_the_deck(write):
    write("".join(STIFFNESS[9:20]) + "include 'last\n  .inc'\n", "middle.inc")
    write("".join(STIFFNESS[20:]), "last.inc")
    path = write(
        "".join([*STIFFNESS[:9], "INCLUDE 'middle.inc'\n", "PARAM,WTMASS,.00259\n", "ENDDATA\n", *STIFFNESS[1:]])
    )
    assert np.array_equal(dense(path), K)
    factor, end = eed_mpi.read_matrix(path).notices
    assert "WTMASS" in factor and "after the ENDDATA" in end


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("=,=,*1,=,,*1,=,=", "replicates"),
        ("INCLUDE 'absent.inc'", "absent.inc"),
        ("INCLUDE 'K.txt'", "repeats itself"),
        ("DMGI,KAAX,3,1,,3,1,1.", "no DMIG card"),
        ("1    PAGE 2", "no DMIG card"),
        ("DMIG KAAX 3 1 3 1 1.", "out of place"),
        ("DMIG,KAAX,3,1,,3,1,1.,,+A\n+B,2,1,1.", "no DMIG card"),
    ],
)
def test_no_card_is_passed_over_in_silence(line, message, write):
    with pytest.raises(eed_mpi.MatrixError, match=message):
        eed_mpi.read_matrix(write("".join([*STIFFNESS[:6], line + "\n", *STIFFNESS[6:]])))


def test_a_punch_file_cut_at_any_line_end_is_refused(write):
    for kept in range(2, len(deck := STIFFNESS + MASS)):
        path = write("".join(deck[:kept]))
        with pytest.raises(eed_mpi.MatrixError):
            eed_mpi.solve(f"{path}:KAAX", count=1, mass=f"{path}:MAAX" if kept >= len(STIFFNESS) else None)


def test_one_matrix_is_not_taken_for_the_other(write):
    stiffness, mass = write("".join(STIFFNESS)), write("".join(MASS), "M.txt")
    for first, second in ((stiffness, stiffness), (mass, stiffness), (mass, mass)):
        with pytest.raises(eed_mpi.MatrixError, match="Export the matrix that is missing"):
            eed_mpi.solve(first, mass=second, count=1)
    assert eed_mpi.solve(stiffness, mass=mass, count=1).complete


@pytest.mark.parametrize("names", [("job.sti", "job.mas"), ("K.txt", "M.txt")])
def test_a_mass_cut_short_is_refused(names, write):
    stiffness = write(entries(np.tril(K)), names[0])
    whole = eed_mpi.solve(stiffness, mass=write(entries(np.tril(M)), names[1]), count=1)
    assert bool(whole.warnings) == (names[0] == "K.txt")
    with pytest.raises(eed_mpi.MatrixError, match=r"cut short|sizes differ"):
        eed_mpi.solve(stiffness, mass=write(entries(np.tril(M)[:9]), names[1]), count=1)
