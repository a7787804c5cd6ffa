"""Check a stored result against its matrix: residuals, orthogonality and the count."""

import argparse
from dataclasses import asdict

import eed_mpi
from eed_mpi.cli import settings
from eed_mpi.cli.console import COMPLETE, FAILED, INCOMPLETE, Console
from eed_mpi.wording import plural

_OF_THE_CHECK = ("upper", "lower", "hertz", "tol", "completeness", "transform", "preconditioner", "memory", "threads")
_FLAGS = (*settings.SECTIONS["the problem"], *_OF_THE_CHECK)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", help="a folder that --out wrote")
    parser.add_argument("matrix", metavar="MATRIX", help="a file or a generator")
    settings.add_flags(parser, _FLAGS)


def _text(checked: eed_mpi.Verification) -> str:
    if not checked.ok:
        return "\n".join(["The result is wrong.", *checked.faults])
    residuals = (
        "The residuals are small, "
        if checked.max_residual is None
        else f"The residuals are at most {checked.max_residual:.2g}, "
    )
    figures = "The result has no whole vectors, so its values were compared with those of a new solve"
    if checked.omega is not None:
        figures = f"{residuals}and the vectors are orthonormal to within {checked.omega:.2g}"
    pairs = f"{plural(checked.count, 'pair')} verified. {figures}."
    if checked.complete:
        return f"{pairs}\nNone is missing, as " + (
            "an exact count proves." if checked.proven else "far as a random probe can tell."
        )
    missing = plural(checked.missing, "eigenvalue") if checked.missing else "an unknown number"
    return f"{pairs}\nThe result is incomplete: it lacks {missing}."


def run(arguments: argparse.Namespace, console: Console) -> int:
    checked = eed_mpi.verify(arguments.directory, arguments.matrix, **settings.given(arguments, _FLAGS))
    console.answer({"ok": checked.ok, **asdict(checked)}, _text(checked))
    return FAILED if not checked.ok else COMPLETE if checked.complete else INCOMPLETE
