"""A sweep on disk: its plan, a result folder for each point, and the table made from them."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import eed_mpi
from eed_mpi.results import plots, storage
from eed_mpi.results.fingerprint import same_matrix
from eed_mpi.results.folder import CHECKPOINT_LOG, SUMMARY
from eed_mpi.results.result import FINISHED

Point = dict[str, float | None]

PLAN, TABLE, PLOT = "sweep.json", "sweep.csv", "sweep.png"
_FAILURE = "failure.txt"
# What a stored plan may leave out.
_UNSAID = {"near": None, "largest": False, "hertz": False, "normalized": False, "vectors": True, "rows": None}
_FIGURES = (
    *("count", "mu", "gap", "tau", "stable", "omega", "omega_bound", "residual_fro", "max_residual"),
    *("backward_error", "backward_error_bound", "anorm", "transform", "ranks", "steps", "matvecs"),
)
COLUMNS = ("index", "tol", "forced_mu", "upper", "status", *_FIGURES, "proven", "seconds", "folder", "message")
SHOWN = ("index", "tol", "forced_mu", "upper", "status", "count", "omega", "backward_error", "stable", "seconds")


def name_of(point: Point) -> str:
    return "_".join(f"{name}={value!r}" for name, value in point.items() if value is not None) or "default"


def place_of(folder: Path, point: Point) -> Path:
    """Named by its values, so that a longer list finds the points that a shorter one finished."""
    return folder / "points" / name_of(point)


def read_plan(folder: Path) -> dict[str, Any]:
    try:
        plan = json.loads((folder / PLAN).read_text())
    except (OSError, ValueError):
        raise eed_mpi.FolderError(f"{folder} holds no readable {PLAN}. Name a folder that a sweep wrote.") from None
    storage.check_version(plan, folder / PLAN)
    return plan


def _agrees(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    settings = [_UNSAID | plan["settings"] for plan in (one, other)]
    return same_matrix(one["fingerprint"], other["fingerprint"]) and settings[0] == settings[1]


def register(folder: Path, plan: Mapping[str, Any], overwrite: bool) -> None:
    """Store the plan, unless the folder holds a different sweep or a single result."""
    if (folder / SUMMARY).exists() or (folder / CHECKPOINT_LOG).exists():
        raise eed_mpi.FolderError(f"{folder} holds a single solve's result. Choose another folder for the sweep.")
    if (folder / PLAN).exists() and not _agrees(read_plan(folder), plan):
        if not overwrite:
            raise eed_mpi.FolderError(
                f"{folder} holds a sweep of a different matrix or with different settings. Choose another folder, "
                "or add --overwrite."
            )
        for name in (SUMMARY, CHECKPOINT_LOG, _FAILURE):  # the old points must not pass for the new sweep's
            for file in folder.glob(f"points/*/{name}"):
                file.unlink(missing_ok=True)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        storage.write_text(folder / PLAN, json.dumps(plan, indent=1))
    except OSError as error:
        raise eed_mpi.FolderError(
            f"Cannot write in {folder}: {error.strerror or error}. Choose another --out."
        ) from None


def _summary(place: Path) -> dict[str, Any] | None:
    try:
        return eed_mpi.load(place).summary
    except eed_mpi.FolderError:
        return None


def is_finished(place: Path) -> bool:
    return (_summary(place) or {}).get("status") in FINISHED


def record_failure(place: Path, message: str | None) -> None:
    """None clears an earlier failure."""
    with storage.writing(place):
        if message is None:
            (place / _FAILURE).unlink(missing_ok=True)
        else:
            place.mkdir(parents=True, exist_ok=True)
            storage.write_text(place / _FAILURE, message)


def _row(folder: Path, index: int, point: Point) -> dict[str, Any]:
    place, upper = place_of(folder, point), point["upper"]
    row: dict[str, Any] = dict.fromkeys(COLUMNS)
    row |= {"index": index, "tol": point["tol"], "forced_mu": point["mu"], "status": "pending", "message": ""}
    row |= {"upper": upper if upper is not None and math.isfinite(upper) else None, "folder": f"points/{place.name}"}
    if (summary := _summary(place)) is not None:
        row |= {name: summary[name] for name in ("tol", "status", *_FIGURES)}
        row |= {"proven": summary["completeness"]["proven"], "seconds": summary["seconds"]["solve"]}
        row["message"] = " ".join(summary["warnings"])
    if row["status"] not in FINISHED and (place / _FAILURE).exists():
        row |= {"status": "failed", "message": (place / _FAILURE).read_text(encoding="utf-8")}
    return row


def _rows(folder: Path) -> list[dict[str, Any]]:
    return [_row(folder, index, point) for index, point in enumerate(read_plan(folder)["points"])]


def assemble(folder: Path) -> list[dict[str, Any]]:
    """Write the table and the plot of whatever has finished."""
    rows = None
    while rows != (latest := _rows(folder)):  # another job of an array may finish while this one writes
        rows = latest
        with storage.replacing(folder / PLOT) as scratch:
            plots.save(plots.errors_against_tolerance([row for row in rows if row["status"] in FINISHED]), scratch)
        storage.write_text(folder / TABLE, storage.csv_text(COLUMNS, rows))
    return latest
