"""Count the eigenvalues in an interval, and say how much memory a solve needs."""

import argparse
from dataclasses import asdict
from inspect import signature

import eed_mpi
from eed_mpi.cli import settings
from eed_mpi.cli.console import COMPLETE, Console
from eed_mpi.runtime.memory import describe_bytes
from eed_mpi.wording import plural

_FLAGS = signature(eed_mpi.count).parameters.keys() & settings.FLAGS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_matrix_and_config(parser)
    settings.add_flags(parser, _FLAGS)


def run(arguments: argparse.Namespace, console: Console) -> int:
    options = settings.merged(arguments, console, _FLAGS)
    counted = eed_mpi.count(settings.take_matrix(options), **options)
    if counted.exact:
        text = f"Exactly {plural(counted.count, 'eigenvalue')} in the interval, by inertia."
    elif counted.method == "inertia":
        text = (
            f"{counted.count} ± {counted.error:.0f} eigenvalues in the interval: rounding cannot place those at an end."
        )
    else:
        text = f"About {counted.count} ± {counted.error:.0f} eigenvalues in the interval: a stochastic estimate."
    memory = f"{describe_bytes(counted.memory_bytes)} of memory a rank"
    text += f"\nA solve on {plural(counted.ranks, 'rank')} needs about {memory}, factorizations aside."
    console.answer({"format_version": 1, **asdict(counted)}, text)
    console.warn(counted.warnings)
    return COMPLETE
