"""Write a self-contained HTML page, and PNG files, for a result or a sweep."""

import argparse
from pathlib import Path

from mpi4py import MPI

from eed_mpi.cli.console import COMPLETE, Console
from eed_mpi.runtime.agreement import on_root
from eed_mpi.studies.report import write_report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", metavar="DIR", type=Path, help="a folder that solve or sweep wrote")


def run(arguments: argparse.Namespace, console: Console) -> int:
    page = on_root(MPI.COMM_WORLD, lambda: write_report(arguments.directory))
    console.answer({"report": str(page)}, f"Wrote {page}.")
    return COMPLETE
