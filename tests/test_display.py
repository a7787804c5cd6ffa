"""What a person sees: the table, the verdict, the bar and the notebook."""

import os
import pty
import re
import sys
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from spectra import laplace_eigenvalues
from support import ENVIRONMENT, OPEN_MPI, ROOT, cli, eed_mpi_command, started

import eed_mpi
from eed_mpi.results import tables, words


def on_a_terminal(command, **options):
    ours, theirs = pty.openpty()
    with started([str(word) for word in command], stdout=theirs, stderr=theirs, **options) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError):  # the end of a terminal's output
            while data := os.read(ours, 1 << 16):
                screen += data
        assert process.wait(60) == 0
    os.close(ours)
    return screen.decode()


@settings(max_examples=300)
@given(st.floats(-30, 30), st.floats(-18, -1.5), st.floats(-1, 1), st.sampled_from([-1, 1]))
def test_every_digit_shown_is_right_and_few_are_lost(size, accuracy, place, sign):
    value, radius = sign * 10**size, 10 ** (size + accuracy)
    shown = Decimal(tables.right_digits(value, radius))
    unit = Decimal(10) ** shown.as_tuple().exponent
    assert abs(shown - Decimal(value) - Decimal(place * radius)) <= unit <= max(21 * radius, 1.1e-14 * abs(value))


def test_rows_hold_copies_frequencies_and_radii():
    squares = (2 * np.pi * np.array([0, 0, 10, 25, 25, 25, 40, 1000])) ** 2
    result = eed_mpi.solve(sp.diags(squares), count=5, hertz=True)
    titles, rows = tables.eigenvalue_rows(result.summary)
    assert titles == ["number", "eigenvalue", "frequency, Hz", "multiplicity", "error, Hz"]
    assert [(row[0], float(row[2]), row[3]) for row in rows] == [("1–2", 0, "2"), ("3", 10, "1"), ("4–5", 25, "≥ 2")]


@pytest.mark.parametrize(
    ("options", "headline"),
    [
        ({"count": 10}, "these are the 10 lowest eigenvalues."),
        ({"count": 1, "largest": True}, "this is the highest eigenvalue."),
        ({"count": 2, "near": 3.4}, "these are the 2 eigenvalues nearest to 3.4."),
        ({"lower": 2.5, "upper": 3.5}, "1 eigenvalue lies between 2.5 and 3.5."),
        ({"lower": 17.5}, "2 eigenvalues lie at or above 17.5."),
        ({"upper": -1}, "no eigenvalue lies at or below -1."),
    ],
)
def test_the_verdict_is_a_sentence(options, headline):
    lines = words.verdict(eed_mpi.solve(sp.diags(np.arange(20.0)), **options).summary)
    assert lines[0] == f"Complete: {headline}" and not re.search("[γτμω]", " ".join(lines))


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_bar_and_a_short_table(ranks, tmp_path):
    solve = ("solve", "laplace:20x20", "--upper", 3, "--batch", 40, "--out", tmp_path)
    screen = on_a_terminal([ROOT / "launch/run", "-n", ranks, *solve])
    rows = re.findall(r"^ *(\d+)(?:–\d+)? +([\d.]+) +(\d+) +\S+e-\d+\r?$", screen, re.MULTILINE)
    values = laplace_eigenvalues(20, 20, upper=3)
    assert 10 < len(rows) <= 30 and str(tmp_path / "eigenvalues.csv") in screen and re.search(r"%\|.*\| 40 of", screen)
    for number, value, copies in rows:
        assert np.flatnonzero(np.abs(values - float(value)) < 1e-7).tolist() == list(
            range(int(number) - 1, int(number) - 1 + int(copies))
        )


@pytest.mark.skipif(not OPEN_MPI, reason="only Open MPI's launcher is its ranks' parent")
def test_a_bare_mpirun_on_a_terminal_gets_the_table():
    assert "multiplicity" in on_a_terminal(eed_mpi_command("solve", "laplace:9", "--count", 2, ranks=2))


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_pipe_gets_plain_numbers_and_a_log_gets_lines(ranks):
    """Open MPI gives each rank a terminal, wherever its own output goes."""
    finished = cli("solve", "laplace:59", "--upper", 1.01, "--batch", 10, ranks=ranks)
    numbers = np.array(finished.stdout.partition("\n\n")[0].split(), float)
    np.testing.assert_allclose(numbers, laplace_eigenvalues(59, upper=1.01), atol=1e-11)
    assert "Step 1: 10 of" in finished.stderr and "\r" not in finished.stderr


def test_a_notebook_shows_a_bar_and_a_table_that_stays_text(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    sp.save_npz(name := tmp_path / "<script>.npz", sp.diags(np.arange(100.0)).tocsr())
    monkeypatch.setenv("PATH", os.pathsep.join([sys.exec_prefix + "/bin", os.environ["PATH"]]))
    source = f"import eed_mpi\need_mpi.solve({str(name)!r}, upper=59.5, progress=True)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    *bars, shown = NotebookClient(notebook, timeout=60).execute(env=ENVIRONMENT).cells[0].outputs
    assert "100%" in "".join(map(str, bars))
    assert shown.data["text/plain"] == "<eed_mpi.Result: 60 eigenpairs of order 100, from 0 to 59, complete>"
    page = shown.data["text/html"]
    assert (
        10 < page.count("<tr>") < 30 and "Complete: 60" in page and "&lt;script&gt;" in page and "<script" not in page
    )


def test_a_message_names_the_keyword_in_python_and_the_flag_in_a_shell():
    with pytest.raises(eed_mpi.OptionError, match=r"^max_seconds is -1.0, but"):
        eed_mpi.solve("laplace:9", count=1, max_seconds=-1)
    with pytest.raises(eed_mpi.OptionError, match=r"^resume=True needs out=DIR"):
        eed_mpi.solve("laplace:9", count=1, resume=True)
    with pytest.raises(eed_mpi.MatrixError, match=r"^runs/--count: No such file"):
        eed_mpi.solve("runs/--count", count=1)
    assert eed_mpi.solve("laplace:9x9", count=2).warnings[0].startswith("count=2 splits a cluster")
    assert "--resume needs --out DIR" in cli("solve", "laplace:9", "--count", 1, "--resume").stderr
