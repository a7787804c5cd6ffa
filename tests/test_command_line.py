"""The program as people call it: flags, configs, output and exit codes."""

import json

import numpy as np
import pytest
from spectra import laplace_eigenvalues
from support import HAS_MUMPS, ROOT, cli, cli_json, run

import eed_mpi
from eed_mpi.cli.config import read_config

CONTRACT = """format_version status n nnz ranks count eigenvalues tol anorm mu gap tau stable omega omega_bound
residual_fro max_residual backward_error backward_error_bound completeness transform factor steps matvecs warnings
seconds versions"""
LINE = ("laplace:59", "--upper", "1.01")


@pytest.mark.parametrize("ranks", [1, 2])
def test_launcher_prints_the_205_eigenvalues(ranks, tmp_path):
    finished = run([ROOT / "launch/run", "-n", ranks], cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    listed, _, summary = finished.stdout.partition("\n\n")
    np.testing.assert_allclose(np.array(listed.split(), float), laplace_eigenvalues(200, 200, upper=0.07), atol=1e-11)
    assert summary.startswith("Complete: 205 eigenvalues lie at or below 0.07.")


@pytest.mark.parametrize("ranks", [1, 3])
def test_json_is_alone_on_stdout_and_petsc_options_pass_through(ranks, tmp_path):
    finished = cli(
        "solve", *LINE, "-eps_monitor", "-log_view", "--lower", "-1e-3", "--json", "--out", tmp_path, ranks=ranks
    )
    summary = json.loads(finished.stdout)
    assert set(CONTRACT.split()) <= set(summary) and {"read", "solve", "total"} <= set(summary["seconds"])
    assert (summary["count"], summary["ranks"], summary["lower"], summary["nnz"]) == (20, ranks, -1e-3, 175)
    assert "residual norms" in finished.stderr and "EPSSolve" in finished.stderr
    assert summary == json.loads((tmp_path / "summary.json").read_text())


BAD_INPUT = {
    "No such file": ("absent.mtx", "--upper", "1"),
    "not symmetric": ("asymmetric.npy", "--upper", "1"),
    "Swap them": (*LINE, "--lower", "2"),
    "between 0 and 1": (*LINE, "--tol", "-1e-8"),
    "--uper": (*LINE, "--uper", "3"),
    "invalid number": ("laplace:9", "--upper", "0,5"),
    "Did you mean 'upper'": ("laplace:9", "--config", "typo.toml"),
    "needs --count": ("laplace:9", "--near", "1"),
    "number of ranks": (*LINE, "--groups", "3"),
    "No matrix": ("--upper", "1"),
    "SLEPc refused": (*LINE, "-bv_type", "none-such"),
}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_exits_2_with_one_message(message, ranks, tmp_path):
    np.save(tmp_path / "asymmetric.npy", [[1, 2], [3, 4]])
    (tmp_path / "typo.toml").write_text("uper = 1\n")
    finished = cli("solve", *BAD_INPUT[message], ranks=ranks, cwd=tmp_path)
    assert (finished.returncode, finished.stdout) == (2, "")
    assert len(finished.stderr.splitlines()) == 1 and message in finished.stderr


def test_flags_override_a_config(tmp_path):
    np.save(tmp_path / "beside.npy", np.diag([1.0, 2, 3, 4]))
    (tmp_path / "run.toml").write_text('matrix = "beside.npy"\nupper = 3.5\ntol = 1e-6\nmax-seconds = 60\n')
    plain, overridden = (cli_json("solve", "--config", tmp_path / "run.toml", *flags) for flags in ([], ["--count", 2]))
    assert (plain["count"], overridden["count"], overridden["tol"]) == (3, 2, 1e-6)


CONFIG = '# déjà vu\nupper = 2e-1\nlaplacian = true\nout = "A 1d2"\n'


@pytest.mark.parametrize(
    "content",
    [
        *(CONFIG.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CONFIG.replace("\n", "\r\n\r\n").replace(" = ", "\t=\xa0").encode(),
        CONFIG.replace("upper", "UPPER").replace("true", "True").replace("2e-1", "2.0D-01").encode(),
    ],
)
def test_configs_as_people_save_them(content, tmp_path):
    (tmp_path / "run.toml").write_bytes(content)
    assert read_config(tmp_path / "run.toml") == {"upper": 0.2, "laplacian": True, "out": "A 1d2"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"upper = 0,2", "decimal comma"),
        (b"tol = 1\nTOL = 2", "twice"),
        (b'out = "\xe9"', "UTF-8"),
        (b"format_version = 99", "Upgrade"),
    ],
)
def test_ambiguous_configs(content, message, tmp_path):
    (tmp_path / "run.toml").write_bytes(content)
    with pytest.raises(eed_mpi.OptionError, match=message):
        read_config(tmp_path / "run.toml")


def test_count_convert_and_verify(tmp_path):
    counted = cli_json("count", *LINE)
    assert abs(counted["count"] - 20) <= counted["error"] and counted["exact"] == HAS_MUMPS
    assert cli("convert", "laplace:59", tmp_path / "line.petsc", ranks=2).returncode == 0
    assert cli("solve", *LINE, "--out", tmp_path / "run").returncode == 0
    assert "None is missing" in cli("verify", tmp_path / "run", tmp_path / "line.petsc", ranks=2).stdout
    assert not cli_json("verify", tmp_path / "run", tmp_path / "line.petsc", "--upper", 2, exit_code=1)["ok"]


def test_doctor():
    report = cli_json("doctor")
    assert (report["scalar"], report["mumps"], report["problems"]) == ("float64", HAS_MUMPS, [])
    assert cli_json("doctor", env={"EED_MPI_KERNEL": "portable"})["kernel"] == "portable"
    assert "--mpi=pmix" in cli_json("doctor", env={"PMI_SIZE": "4"}, exit_code=2)["problems"][0]


@pytest.mark.parametrize(("ranks", "groups"), [(2, 1), (3, 3)])
def test_a_tight_memory_is_met_by_smaller_windows(ranks, groups, tmp_path):
    flags = ("--transform", "chebyshev", "--groups", groups, "--memory", f"{100 * ranks}M", "--out", tmp_path)
    summary = cli_json("solve", "laplace:60x61", "--upper", 1.4, *flags, ranks=ranks)
    np.testing.assert_allclose(summary["eigenvalues"], laplace_eigenvalues(60, 61, upper=1.4), rtol=0, atol=1e-10)
