"""The exceptions. Each is raised on every rank, and its message names the cause and the fix."""

from typing import Any

from eed_mpi.wording import for_the_caller


class EedError(Exception):
    """Base of every error that eed-mpi raises on purpose."""

    def __str__(self) -> str:
        return for_the_caller(super().__str__())


class InputError(EedError, ValueError):
    """A matrix, option or folder that cannot be used. The command line exits with 2."""


class OptionError(InputError):
    """An option is unknown, out of range or at odds with another."""


class MatrixError(InputError):
    """A matrix is missing, unreadable, ambiguous, too large, or not symmetric or Hermitian."""


class FolderError(InputError):
    """A result folder is missing, taken, unwritable, or belongs to another problem."""


class DamagedResultError(FolderError):
    """The files of a stored result are cut short or disagree with each other."""


class SetupError(InputError):
    """The installed PETSc or MPI cannot do what was asked."""


class StorageError(EedError, OSError):
    """A write failed, as on a full disk. What was committed before is whole."""

    result: Any = None  # the `Result` that could not be stored, if there is one


class CallbackError(EedError):
    """The caller's product or progress function raised an exception."""


class IncompleteWarning(UserWarning):
    """A solve returned without every eigenpair that was asked for."""


class IncompleteError(EedError, RuntimeError):
    """Not every pair was found, and there is no return value to say so: from `eigsh`, or after a stop file."""

    result: Any = None  # the `Result` with what converged, unless that is only in a checkpoint
