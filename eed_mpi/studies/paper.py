"""Section 5 of Lin, Lu and Bai, "Backward Stability of Explicit External Deflation", and its published figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import eed_mpi
from eed_mpi.results.tables import cell, of_records
from eed_mpi.runtime.agreement import on_root


@dataclass(frozen=True)
class Experiment:
    example: str
    name: str
    matrix: str
    options: dict[str, Any]
    published: dict[str, float]  # named like the keys of `record`


Outcome = tuple[Experiment, eed_mpi.Result]

_ONE_AT_A_TIME = {"ncv": 40, "batch": 1, "warm_start": False}


def _clustered(example: str, tol: float, mu: float | None, *figures: float) -> Experiment:
    names = ("omega", "omega_bound", "residual_fro", "backward_error_bound")
    options = {"lower": 0.0, "upper": 1e-4, "tol": tol, "mu": mu, **_ONE_AT_A_TIME}
    return Experiment(
        example, "clustered:500", "clustered:500", options, {"count": 65, **dict(zip(names, figures, strict=True))}
    )


def _negated(mu: float | None, **published: float) -> Experiment:
    options = {"lower": -1.0, "upper": -0.5001, "tol": 1e-8, "mu": mu, **_ONE_AT_A_TIME}
    return Experiment("5.2", "clustered-negated:200", "clustered-negated:200", options, {"count": 74, **published})


SYNTHETIC = (
    _clustered("5.1", 1e-6, None, 2.37e-6, 1.59e-5, 7.87e-6, 2.24e-5),
    _clustered("5.1", 1e-8, None, 1.78e-8, 1.58e-7, 7.95e-8, 2.24e-7),
    _clustered("5.1", 1e-10, None, 1.82e-10, 1.58e-9, 7.94e-10, 2.24e-9),
    _clustered("5.2", 1e-6, 2e-4, 8.26e-3, 1.79e-1, 8.00e-6, 3.29e-5),
    _clustered("5.2", 1e-8, 2e-4, 8.28e-5, 1.53e-3, 7.96e-8, 3.22e-7),
    _clustered("5.2", 1e-10, 2e-4, 8.27e-7, 1.52e-5, 7.95e-10, 3.22e-9),
    _negated(-0.5, tau=4.86e3),
    _negated(None),
)

# The interval, then the count, the steps, ω and ‖R‖_F/Anorm.
_LARGE = {
    "Laplacian": (0.0, 0.07, 205, 60, 1.93e-8, 6.33e-8),
    "worms20": (0.0, 0.05, 289, 86, 2.63e-8, 7.24e-8),
    "SiO": (-1.7, 2.0, 182, 41, 2.33e-8, 4.71e-8),
    "Si34H36": (-1.2, 0.4, 310, 72, 3.41e-8, 7.50e-8),
    "Ge87H76": (-1.3, -0.0053, 318, 66, 4.08e-8, 8.50e-8),
    "Ge99H100": (-1.3, -0.0096, 372, 74, 3.65e-8, 7.63e-8),
}
LARGE_NAMES = list(_LARGE)


def _find(name: str, folder: Path | None) -> str | None:
    if name == "Laplacian":
        return "laplace:200x200"
    stem = "worms20_10NN" if name == "worms20" else name
    files = [*folder.glob(f"{stem}.*"), *folder.glob(f"{stem}/{stem}.*")] if folder else []
    return str(min(files)) if files else None


def large_experiments(folder: Path | None, comm: MPI.Comm) -> tuple[list[Experiment], list[str]]:
    """Those of Example 5.3 whose matrices are at hand, and the names of the others. Collective."""
    sources = on_root(comm, lambda: {name: _find(name, folder) for name in _LARGE})
    experiments = []
    for name, (lower, upper, *figures) in _LARGE.items():
        if source := sources[name]:
            options = {"lower": lower, "upper": upper, "tol": 1e-8, "ncv": 150, "laplacian": name == "worms20"}
            published = dict(zip(("count", "steps", "omega", "relative_residual"), figures, strict=True))
            experiments.append(Experiment("5.3", name, source, options, published))
    return experiments, [name for name, source in sources.items() if not source]


def run(experiments: Sequence[Experiment], say: Callable[[str], None]) -> list[Outcome]:
    """Stops after the first that is incomplete, as it is once a signal has come. Collective."""
    outcomes = []
    for experiment in experiments:
        say(f"Example {experiment.example}: {experiment.name} at tolerance {experiment.options['tol']:g}")
        result = eed_mpi.solve(experiment.matrix, transform="none", **experiment.options)
        outcomes.append((experiment, result))
        if not result.complete:
            say(f"{result.warnings[0]} The remaining experiments were not run.")
            break
    return outcomes


def record(experiment: Experiment, result: eed_mpi.Result) -> dict[str, Any]:
    names = ("status", "tol", "mu", "count", "steps", "omega", "omega_bound", "residual_fro", "backward_error")
    figures = {name: result.summary[name] for name in (*names, "backward_error_bound", "gap", "tau", "stable")}
    relative = {"relative_residual": result.summary["residual_fro"] / result.summary["anorm"]}
    return {
        "example": experiment.example,
        "matrix": experiment.name,
        **figures,
        **relative,
        "published": experiment.published,
    }


def comparison(outcomes: Sequence[Outcome]) -> str:
    shared = {
        "example": "example",
        "matrix": "matrix",
        "tol": "tol",
        "count": "count",
        "omega": "ω",
        "omega_bound": "ω bound",
    }
    synthetic = {
        **shared,
        "residual_fro": "‖R‖_F",
        "backward_error_bound": "δ bound",
        "mu": "μ",
        "tau": "τ",
        "stable": "stable",
    }
    large = {**shared, "relative_residual": "‖R‖_F/Anorm", "steps": "steps"}
    tables = ["Our figures, with the published ones in brackets:"]
    for titles, is_large in ((synthetic, False), (large, True)):
        rows = [
            {
                title: cell(ours[name]) + (f" [{cell(ours['published'][name])}]" if name in ours["published"] else "")
                for name, title in titles.items()
            }
            for ours in (record(*outcome) for outcome in outcomes if (outcome[0].example == "5.3") == is_large)
        ]
        tables += [of_records(list(titles.values()), rows) + "\n"] if rows else []
    return "\n".join(tables)
