"""Sweeps, reports and the paper's experiments."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest
from support import ALL_CASES, ROOT, cli, cli_json

import eed_mpi
from eed_mpi.cli.config import read_config
from eed_mpi.results import plots
from eed_mpi.results.storage import csv_text
from eed_mpi.studies import paper, paper_figures
from eed_mpi.studies.report import write_report

SWEEP = ("sweep", "laplace:20x20", "--upper", "1", "--transform", "none")


def table(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("ranks", [2, 3])
def test_sweep_on_two_groups_matches_single_solves(ranks, tmp_path):
    cli_json(*SWEEP, "--tol", "1e-6,1e-8,1e-10", "--groups", 2, "--out", tmp_path, ranks=ranks)
    rows = table(tmp_path)
    assert [float(row["tol"]) for row in rows] == [1e-6, 1e-8, 1e-10]
    assert {int(row["ranks"]) for row in rows} == {1, ranks - 1}
    for row in rows:
        single = eed_mpi.solve("laplace:20x20", upper=1, transform="none", tol=float(row["tol"]))
        np.testing.assert_allclose(eed_mpi.load(tmp_path / row["folder"]).eigenvalues, single.eigenvalues, atol=1e-10)
        assert int(row["count"]) == single.count
    assert "Points complete: 3 of 3" in write_report(tmp_path).read_text()


def test_failed_points_are_recorded_and_finished_ones_skipped(tmp_path):
    arguments = (*SWEEP, "--mu", "0.5,9,1.01", "--out", tmp_path)
    assert cli(*arguments, "--index", 1).returncode == 0
    assert [row["status"] for row in table(tmp_path)] == ["pending", "complete", "pending"]
    seconds = table(tmp_path)[1]["seconds"]
    assert cli(*arguments).returncode == 3
    failed, skipped, unstable = table(tmp_path)
    assert failed["status"] == "failed" and "above --upper" in failed["message"]
    assert (skipped["seconds"], skipped["stable"], unstable["stable"]) == (seconds, "true", "false")
    refused = cli("sweep", "laplace:21x20", *arguments[2:])
    assert refused.returncode == 2 and "different matrix" in refused.stderr


def test_sweep_and_report_of_a_singular_pencil(tmp_path):
    np.save(tmp_path / "M.npy", np.diag(np.arange(30) % 2 * 1.0))
    sweep = (
        "sweep",
        "laplace:30",
        "--mass",
        tmp_path / "M.npy",
        "--upper",
        "0.1",
        "--hertz",
        "--out",
        tmp_path / "sweep",
    )
    points = cli_json(*sweep, "--tol", "1e-6,1e-9", "--groups", 2, ranks=2)["points"]
    assert [(point["count"], point["backward_error"]) for point in points] == [(4, None)] * 2
    assert "Points complete: 2 of 2" in write_report(tmp_path / "sweep").read_text()
    assert "at or below 0.1 Hz" in write_report(tmp_path / "sweep" / points[0]["folder"]).read_text()
    assert cli(*sweep[:2], *sweep[4:]).returncode == 2


def test_text_stays_text(tmp_path):
    source = tmp_path / "<b>$_{&.npy"
    np.save(source, np.diag([1.0, 2, 3]))
    eed_mpi.solve(source, upper=2.5, out=tmp_path / "run")
    page = write_report(tmp_path / "run").read_text()
    assert "&lt;b&gt;$_{&amp;" in page and "<b>" not in page
    assert csv_text(["a", "b"], [{"a": "=1+1", "b": -1.5}]) == "a,b\n'=1+1,-1.5\n"


@pytest.mark.parametrize(("upper", "pictures"), [(1.01, 5), (-1, 1)])
def test_report_is_self_contained(upper, pictures, tmp_path):
    eed_mpi.solve("laplace:59", upper=upper, out=tmp_path)
    assert cli("report", tmp_path).returncode == 0
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * pictures and "Complete: " in page
    assert [file.read_bytes()[1:4] for file in tmp_path.glob("*.png")] == [b"PNG"] * pictures
    assert ("<h2>Eigenvalues" in page and "0.00274093049" in page) == (pictures > 1) and "Windows" in page


def test_stability_is_drawn_pair_by_pair_even_for_a_result_that_did_not_store_it():
    result = eed_mpi.solve("clustered:100", upper=1e-4, transform="none", mu=2e-4, batch=3, ncv=30)
    vectors = result.eigenvectors()[:, np.argsort(result.found_order)]
    omegas = [np.linalg.norm(vectors[:, :k].T @ vectors[:, :k] - np.eye(k)) for k in range(1, result.count + 1)]
    for stored in (result.summary["omega_by_pair"], None):
        result.summary["omega_by_pair"] = stored
        omega, residual = (panel.lines[0].get_xydata() for panel in plots.stability(result).figure.axes)
        np.testing.assert_allclose(omega[:, 1], np.array(omegas)[omega[:, 0].astype(int) - 1], atol=1e-14)
        assert len(omega) >= result.count - 1 > result.summary["steps"] and omega[-1, 1] > 1e-10
        assert residual[-1] == pytest.approx([result.count, result.certificate.residual_fro])


TABLES = [paper.SYNTHETIC[row] for row in (range(6) if ALL_CASES else (0, 1, 3))]


@pytest.mark.parametrize("experiment", TABLES, ids=lambda e: f"{e.example}-{e.options['tol']}")
def test_published_tables(experiment):
    ours = paper.record(*paper.run([experiment], print)[0])
    assert (ours["status"], ours["count"], ours["stable"]) == ("complete", 65, experiment.options["mu"] is None)
    for name, bound in (("omega", "omega_bound"), ("residual_fro", "backward_error_bound")):
        assert 0.1 <= ours[name] / experiment.published[name] <= 10 and ours[name] <= ours[bound]


def test_recommended_mu_restores_stability(tmp_path):
    outcomes = paper.run(paper.SYNTHETIC[6:], print)
    bad, good = (result.certificate for _, result in outcomes)
    assert [result.count for _, result in outcomes] == [74, 74] and (bad.stable, good.stable) == (False, True)
    assert bad.tau == pytest.approx(4.86e3, rel=0.01) and good.tau < 2
    assert bad.omega > 100 * good.omega and bad.residual_fro > 10 * good.residual_fro
    assert "74 [74]" in paper.comparison(outcomes)
    paper_figures.draw(outcomes, tmp_path)
    assert (tmp_path / "good-and-bad-mu.png").exists()


def test_configs_hold_the_papers_intervals(tmp_path):
    configs = {path.stem.lower(): read_config(path) for path in (ROOT / "configs").glob("*.toml")}
    for config in (config for config in configs.values() if "mass" not in config):
        (tmp_path / config["matrix"]).touch()
    experiments, absent = paper.large_experiments(tmp_path, eed_mpi.read_matrix("laplace:1").rows.comm)
    assert (len(experiments), absent) == (6, [])
    for experiment in experiments:
        assert {"laplacian": False, **configs[experiment.name.lower()]}.items() >= experiment.options.items()


def test_the_report_of_a_modal_solve_is_in_an_engineers_words(tmp_path):
    result = eed_mpi.solve("solid:8x2x2", mass="solid-mass:8x2x2", hertz=True, upper=0.04, out=tmp_path)
    assert cli("report", tmp_path).returncode == 0
    page = re.sub(r'src="[^"]*"', "", (tmp_path / "report.html").read_text())
    for words in ("mass-normalized", "error, Hz", "0.04 Hz</td>", "Mode shapes", "Effective mass", "Σ mass y"):
        assert words in re.sub(r" +<", "<", page)
    assert not re.search(r">\s*–\s*<", page) and (tmp_path / "modes.png").read_bytes()[1:4] == b"PNG"
    assert plots.spectrum(result).lines[0].get_ydata() == pytest.approx(result.frequencies)
    assert sum(bar.get_width() for bar in plots.time_spent(result).patches) == pytest.approx(
        result.summary["seconds"]["total"]
    )


def test_a_sweep_of_load_factors_and_its_report(tmp_path):
    np.save(geometric := tmp_path / "G.npy", -np.eye(30))
    points = cli_json(
        "sweep", "laplace:30", "--buckling", geometric, "--upper", "0.1,0.5", "--out", tmp_path / "sweep"
    )["points"]
    assert [point["count"] for point in points] == [3, 7]
    assert "Load factors" in Path(cli_json("report", tmp_path / "sweep" / points[1]["folder"])["report"]).read_text()
