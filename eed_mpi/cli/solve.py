"""Find every eigenpair between --lower and --upper, or --count of them. PETSc and SLEPc options pass through."""

import argparse
import os
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import eed_mpi
from eed_mpi.cli import settings
from eed_mpi.cli.console import COMPLETE, INCOMPLETE, Console
from eed_mpi.results.folder import EIGENVALUES
from eed_mpi.results.tables import eigenvalue_table
from eed_mpi.results.words import effort, verdict

_COLUMNS = 5
_MOST_ROWS = 18  # with the verdict, about one screen
_MOST_LISTED = 300  # beyond this, eigenvalues.csv is the place to read them


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_matrix_and_config(parser)
    settings.add_flags(parser, settings.FLAGS)


def command_line(words: list[str]) -> str:
    """The command that runs these words again, as this one was started."""
    program = [sys.argv[0]] if sys.argv[0].endswith("eed-mpi") else [sys.executable, "-m", "eed_mpi"]
    ranks = ["-n", str(MPI.COMM_WORLD.size)] if MPI.COMM_WORLD.size > 1 else []
    if launcher := os.environ.get("EED_MPI_LAUNCHER"):
        return shlex.join([launcher, *ranks, *words])
    return shlex.join([*(["mpirun", *ranks] if ranks else []), *program, *words])


def _how_to_continue(words: list[str], options: dict[str, object]) -> str:
    if "out" not in options:
        return "No vectors were kept. Add --out DIR to a solve, and --resume can continue it."
    # Without the time limit, which may be shorter than a step.
    kept = [
        word
        for before, word in zip(["", *words], words, strict=False)
        if word.partition("=")[0] not in ("--overwrite", "--resume", "--max-seconds") and before != "--max-seconds"
    ]
    return f"To continue: {command_line([*kept, '--resume'])}"


def _numbers(numbers: Iterable[float]) -> list[str]:
    words = [f"{number:19.12e}" for number in numbers]
    return [" ".join(words[first : first + _COLUMNS]) for first in range(0, len(words), _COLUMNS)] + [""]


def _for_a_script(result: eed_mpi.Result, out: object) -> list[str]:
    if not result.count or (out is not None and result.count > _MOST_LISTED):
        return []
    in_hertz = ["Frequencies in hertz:", *_numbers(result.frequencies)] if result.summary["hertz"] else []
    return [*_numbers(result.eigenvalues), *in_hertz]


def _for_a_person(result: eed_mpi.Result, out: object) -> list[str]:
    if not result.count:
        return []
    table, hidden = eigenvalue_table(result.summary, "simple", _MOST_ROWS)
    rest = f"All are in {Path(str(out), EIGENVALUES)}." if out else "For all, add --out DIR, or send this to a file."
    return [table, f"{hidden} rows are left out. {rest}", ""] if hidden else [table, ""]


def _text(result: eed_mpi.Result, out: object, console: Console) -> str:
    listing = _for_a_person if console.answers_a_person else _for_a_script
    lines = [*listing(result, out), *verdict(result.summary), effort(result.summary)]
    return "\n".join([*lines, *([f"Folder: {out}"] if out else [])])


def run(arguments: argparse.Namespace, console: Console) -> int:
    options = settings.merged(arguments, console, settings.FLAGS)
    options |= {} if "out" in options else {"vectors": False}
    try:
        result = eed_mpi.solve(settings.take_matrix(options), progress=console.progress, keep_setup=False, **options)
    except (eed_mpi.IncompleteError, eed_mpi.StorageError) as error:
        if (result := error.result) is None:
            console.answer({"status": "incomplete", "warnings": [str(error)]}, str(error))
            console.note(_how_to_continue(arguments.words, options))
            return INCOMPLETE
        result.summary["status"] = "incomplete"
        result.warnings.append(f"The result was not stored; the last checkpoint is whole. {error}")
    console.answer(result.summary, _text(result, options.get("out"), console))
    console.warn(result.warnings)
    if not result.is_finished:
        console.note(_how_to_continue(arguments.words, options))
    return COMPLETE if result.is_finished else INCOMPLETE
