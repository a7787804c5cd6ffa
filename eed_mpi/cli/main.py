"""Parses the command line, runs the command, and turns its fate into an exit code."""

import argparse
import sys
import traceback
import warnings
from typing import Any, NoReturn

from mpi4py import MPI

import eed_mpi
from eed_mpi.cli import convert, count, density, doctor, paper, report, solve, sweep, verify
from eed_mpi.cli.console import BAD_INPUT, FAILED, INCOMPLETE, Console
from eed_mpi.runtime.agreement import Team
from eed_mpi.runtime.startup import SOLVER_OPTIONS, is_value, split_arguments
from eed_mpi.wording import use_flags

COMMANDS: dict[str, Any] = {
    "solve": solve,
    "sweep": sweep,
    "verify": verify,
    "report": report,
    "count": count,
    "density": density,
    "convert": convert,
    "paper": paper,
    "doctor": doctor,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise eed_mpi.OptionError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)


def _parser() -> _Parser:
    parser = _Parser(prog="eed-mpi", description=(eed_mpi.__doc__ or "").partition("\n")[0], allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"eed-mpi {eed_mpi.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print one JSON object on stdout, and nothing else")
    return parser


def _attach_negative_numbers(arguments: list[str]) -> list[str]:
    """argparse would take `-1e-3` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if (
            joined
            and joined[-1].startswith("--")
            and "=" not in joined[-1]
            and argument.startswith("-")
            and is_value(argument)
        ):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _run(words: list[str], console: Console) -> int:
    ours, petsc = split_arguments(words)
    arguments = _parser().parse_args(_attach_negative_numbers(ours))
    arguments.words = words
    arguments.petsc_options = {name: value for name, value in petsc.items() if name.startswith(SOLVER_OPTIONS)}
    if arguments.command != "doctor" and (mismatch := doctor.launcher_mismatch()):
        raise eed_mpi.SetupError(mismatch)
    if arguments.json:
        console.reserve_stdout()
    return COMMANDS[arguments.command].run(arguments, console)


def main() -> int:
    console = Console()
    use_flags()
    warnings.simplefilter("ignore", eed_mpi.IncompleteWarning)  # the commands say so themselves
    try:
        with Team(MPI.COMM_WORLD).guard():
            return _run(sys.argv[1:], console)
    except eed_mpi.EedError as error:
        console.note(f"eed-mpi: error: {error}")
        if isinstance(error, eed_mpi.InputError):
            return BAD_INPUT
        return INCOMPLETE if isinstance(error, eed_mpi.StorageError | eed_mpi.IncompleteError) else FAILED
    except Exception:
        console.note(f"eed-mpi: internal error.\n{traceback.format_exc()}")
        return FAILED
