"""Runs the points of a sweep, side by side on groups of ranks, from one reading of the matrix."""

import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import eed_mpi
from eed_mpi.matrices.pencils import obtain_both
from eed_mpi.options import Options, check_groups
from eed_mpi.results.fingerprint import fingerprint_of
from eed_mpi.results.storage import FORMAT
from eed_mpi.runtime.agreement import on_root
from eed_mpi.runtime.job import start_job
from eed_mpi.runtime.memory import rank_memory, split_into
from eed_mpi.runtime.monitor import Monitor
from eed_mpi.studies import sweep_folder
from eed_mpi.studies.sweep_folder import Point

AXES = ("upper", "mu", "tol")
_OF_THE_SWEEP = ("groups", "overwrite", "resume", "matrix", "out", "max_seconds", "memory")
_DEFINING = [
    "lower",
    "count",
    "near",
    "largest",
    "hertz",
    "normalized",
    "transform",
    "ncv",
    "batch",
    "seed",
    "warm_start",
    "completeness",
    "vectors",
    "rows",
]


def points_of(settings: Mapping[str, Any]) -> list[Point]:
    """Every combination, with the tolerance varying fastest."""
    axes = [settings.get(name, [None]) for name in AXES]
    for name, values in zip(AXES, axes, strict=True):
        if not values or any(isinstance(value, bool) or not isinstance(value, float | int | None) for value in values):
            raise eed_mpi.OptionError(f"{name} is {values!r}. Give a list of numbers.")
    if any(tol is not None and not 0 < tol < 1 for tol in axes[-1]):
        raise eed_mpi.OptionError("Every --tol must lie between 0 and 1, as in --tol 1e-6,1e-8.")
    unique = [dict.fromkeys(None if value is None else float(value) for value in values) for values in axes]
    return [dict(zip(AXES, values, strict=True)) for values in itertools.product(*unique)]


def _check_some_point_is_valid(points: list[Point], shared: Mapping[str, Any]) -> Options:
    errors = []
    for point in points:
        try:
            return Options.from_keywords({**shared, **point})
        except eed_mpi.OptionError as error:
            errors.append(error)
    raise errors[0]


def _solve_point(matrix: eed_mpi.Matrix, folder: Path, options: Mapping[str, Any], overwrite: bool) -> str:
    """Collective over the matrix's ranks."""
    comm = matrix.rows.comm
    failure = None
    try:
        outcome = eed_mpi.solve(matrix, out=folder, resume=not overwrite, overwrite=overwrite, **options).status
    except eed_mpi.IncompleteError:
        outcome = "stopped"
    except eed_mpi.EedError as error:
        outcome, failure = "failed", str(error)
    on_root(comm, lambda: sweep_folder.record_failure(folder, failure))
    return outcome


def run(source: Any, folder: Path, settings: Mapping[str, Any], index: int | None, say: Callable[[str], None]) -> None:
    """Solve the unfinished points, or only point `index`. Collective over all ranks."""
    world, started, points = MPI.COMM_WORLD, time.monotonic(), points_of(settings)
    shared = {name: value for name, value in settings.items() if name not in (*AXES, *_OF_THE_SWEEP)}
    groups, overwrite, limit = settings.get("groups", 1), bool(settings.get("overwrite")), settings.get("max_seconds")
    options = _check_some_point_is_valid(points, {**shared, "max_seconds": limit, "memory": settings.get("memory")})
    check_groups(groups, world.size)
    if index is not None and not 0 <= index < len(points):
        raise eed_mpi.OptionError(f"--index is {index}, but the points are numbered from 0 to {len(points) - 1}.")
    with start_job(world) as job:
        job.apply(options)
        read, memory = obtain_both(source, options, job.comm), rank_memory(job.comm)
    matrix, mass = (part and replace(part, rows=part.rows.on(world)) for part in read)
    assert isinstance(matrix, eed_mpi.Matrix)
    plan = {
        "format_version": FORMAT,
        "matrix": matrix.name,
        "fingerprint": fingerprint_of(matrix, mass, options),
        "points": points,
        "settings": {name: getattr(options, name) for name in _DEFINING},
    }
    on_root(world, lambda: sweep_folder.register(folder, plan, overwrite))

    chosen = range(len(points)) if index is None else [index]
    places = {number: sweep_folder.place_of(folder, points[number]) for number in chosen}
    pending = on_root(world, lambda: [n for n in chosen if overwrite or not sweep_folder.is_finished(places[n])])
    say(f"Points to run: {len(pending)}; already finished and skipped: {len(chosen) - len(pending)}.")
    groups = max(1, min(groups, len(pending)))
    colour, group = split_into(world, groups, memory)
    matrix = matrix.copy_to_groups(group)
    shared["mass" if options.buckling is None else "buckling"] = mass and mass.copy_to_groups(group)
    for number in pending[colour::groups]:
        left = None if limit is None else group.bcast(max(0.0, limit - (time.monotonic() - started)))
        if Monitor(group, left, None).must_stop():
            break
        outcome = _solve_point(matrix, places[number], {**shared, **points[number], "max_seconds": left}, overwrite)
        say(f"Point {number} ({places[number].name}): {outcome}.")
    group.Free()
    world.Barrier()
