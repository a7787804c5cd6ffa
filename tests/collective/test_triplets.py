"""Text files with no banner, as finite-element programs and MATLAB write them."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from mpi4py import MPI
from writers import dense

import eed_mpi
from eed_mpi.matrices.formats import tables
from eed_mpi.runtime.agreement import on_root

MATRIX = np.array([[2.5, -1, 0, 0], [-1, 20, 0.125, 0], [0, 0.125, 3, 0], [0, 0, 0, 7]])
LOWER = "1 1 2.5\n2 1 -1\n2 2 2e1\n3 2 0.125\n3 3 3\n4 4 7\n"
LABELLED = "-1,1, -1,1, 2.5\n7,1, -1,1, -1\n7,1, 7,1, 20\n7,1, 7,6, 0.125\n7,6, 7,6, 3\n12,2, 12,2, 7\n"


@pytest.fixture
def write(folder, monkeypatch):
    monkeypatch.setattr(tables, "_CHUNK_CHARACTERS", 12)

    def to_file(content, name="K.txt"):
        on_root(
            MPI.COMM_WORLD,
            lambda: (folder / name).write_bytes(content.encode() if isinstance(content, str) else content),
        )
        return folder / name

    return to_file


FORMS = {
    "lower triangle": LOWER,
    "upper triangle": LOWER.replace("2 1 -", "1 2 -").replace("3 2 0", "2 3 0"),
    "both triangles": LOWER + "1 2 -1\n2 3 0.125\n",
    "from zero": "0 0 2.5\n1 0 -1\n1 1 20\n2 1 0.125\n2 2 3\n3 3 7\n",
    "a size line": "  4\t4  6\n" + LOWER,
    "a first entry of whole numbers": "2 2 20\n" + LOWER.replace("2 2 2e1\n", ""),
    "commas": LOWER.replace(" ", ","),
    "semicolons under a header": "row;column;value\n" + LOWER.replace(" ", ";"),
    "quoted": "".join(",".join(f'"{word}"' for word in line.split()) + "\r\n" for line in LOWER.splitlines()),
    "tabs and comments": "# K\n% of a model\n" + LOWER.replace(" ", "\t").replace("2e1", "0.2D+02 ! Fortran"),
    "matlab's ascii": "".join("".join(f"{float(w):16.7e}" for w in line.split()) + "\n" for line in LOWER.splitlines()),
    "utf-16": LOWER.encode("utf-16"),
    "compressed": gzip.compress(LOWER.encode()),
    "five columns": LABELLED,
    "five columns under a keyword": "*MATRIX,TYPE=STIFFNESS\n" + LABELLED,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_matrix(form, write):
    matrix = eed_mpi.read_matrix(write(FORMS[form]))
    assert np.array_equal(dense(matrix), MATRIX)
    assert any("one triangle" in notice for notice in matrix.notices) == (form != "both triangles")


REFUSED = {
    "triangles that disagree": (LOWER + "1 2 -1.5\n2 3 0.125\n", "not symmetric"),
    "five columns that disagree": (LABELLED + "-1,1, 7,1, -2\n7,6, 7,1, 0.125\n", "not symmetric"),
    "cut short": ("4 4 7\n" + LOWER, "declares 7 entries, and 6 follow"),
    "beyond its size": ("3 3 6\n" + LOWER, "declares 3 rows"),
    "decimal commas": (LOWER.replace(".", ","), "decimal comma"),
    "quoted decimal commas": (LOWER.replace(" ", ",").replace("2.5", '"2,5"'), "decimal"),
    "a line short": (LOWER.replace("3 3 3", "3 3"), "Line 5 .* 3 numbers"),
    "a word": (LOWER.replace("2.5", "n/a"), "Line 1 .* not a number"),
    "a faulty first index": (LABELLED.replace("-1", "(1)", 1), "Line 1 .* not a number"),
    "an error cell": (LABELLED + "#REF!,1, 7,1, 2\n", "Line 7 .* formula has failed"),
    "a negative index": (LOWER.replace("3 2 0", "3 -2 0"), "Line 4 .* whole numbers"),
    "edges": ("1 2\n2 3\n3 4\n", "laplacian=True"),
    "dense": ("2 1 0\n1 2 1\n0 1 2\n", "dense"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_ambiguous_is_refused(case, write):
    content, message = REFUSED[case]
    with pytest.raises(eed_mpi.MatrixError, match=message):
        eed_mpi.read_matrix(write(content))


SHORT_MASSES = {
    "ends early": (LOWER, "1 1 2.\n2 2 5.\n", [2, 5, 0, 0]),
    "from zero, with a massless first row": (FORMS["from zero"], "1 1 2.\n2 2 5.\n", [0, 2, 5, 0]),
    "by label": (LABELLED, "12,2, 12,2, 5.\n7,1, 7,1, 2.\n", [0, 2, 0, 5]),
}


@pytest.mark.parametrize("case", SHORT_MASSES)
def test_a_lumped_mass_takes_its_size_and_labels_from_the_stiffness(case, write):
    stiffness, mass, diagonal = SHORT_MASSES[case]
    result = eed_mpi.solve(write(stiffness), mass=write(mass, "M.txt"), upper=np.inf)
    inverses = np.sort(np.linalg.eigvals(np.linalg.solve(MATRIX, np.diag(diagonal))).real)[-2:]
    np.testing.assert_allclose(result.eigenvalues, 1 / inverses[::-1], rtol=1e-12)


def test_labels_are_stored_and_must_match(write, folder):
    result = eed_mpi.solve(write(LABELLED), upper=3, out=folder / "run")
    assert (folder / "run/rows.csv").read_text() == "node,dof\n-1,1\n7,1\n7,6\n12,2\n"
    assert result.labels == [(-1, 1), (7, 1), (7, 6), (12, 2)]
    with pytest.raises(eed_mpi.MatrixError, match=r"labels differ.*node 13, freedom 2"):
        eed_mpi.solve(write(LABELLED), mass=write("13,2, 13,2, 5.\n", "M.txt"), upper=3)
    assert eed_mpi.solve(MATRIX, upper=3, out=folder / "run", overwrite=True).labels is None
    assert eed_mpi.load(folder / "run").labels is None


def test_calculix_lists_its_rows_beside_the_matrix(write):
    write("3.1\n3.2\n9.1\n9.3\n10.1\n", "job.dof")
    with pytest.raises(eed_mpi.MatrixError, match="cut short"):
        eed_mpi.read_matrix(write(LOWER, "job.sti"))
    matrix = eed_mpi.read_matrix(write(LOWER + "5 5 0.\n", "job.sti"))
    assert (matrix.n, matrix.labels[2:]) == (5, [(9, 1), (9, 3), (10, 1)])
    write("3.1\n", "job.dof")
    with pytest.raises(eed_mpi.MatrixError, match="dof file lists"):
        eed_mpi.read_matrix(write(LOWER, "job.sti"))


def test_two_variables_of_one_matlab_file(folder):
    model = {"K": sp.csc_matrix(MATRIX), "parts": {"M": 2 * np.eye(4)}, "C": np.eye(4)}
    on_root(MPI.COMM_WORLD, lambda: scipy.io.savemat(folder / "model.mat", model))
    result = eed_mpi.solve(f"{folder}/model.mat:K", mass=f"{folder}/model.mat:parts.M", count=4)
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(MATRIX) / 2)
    for name, message in (("model.mat", "as in FILE:K"), ("model.mat:S", "Name one of: K, parts, C")):
        with pytest.raises(eed_mpi.MatrixError, match=message):
            eed_mpi.read_matrix(f"{folder}/{name}")
