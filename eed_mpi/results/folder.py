"""A result folder, held by one job at a time."""

import errno
import fcntl
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from eed_mpi.errors import FolderError
from eed_mpi.results.storage import writing
from eed_mpi.runtime.agreement import on_root

SUMMARY, EIGENVALUES, HISTORY, EIGENVECTORS = "summary.json", "eigenvalues.csv", "history.csv", "eigenvectors.npy"
CHECKPOINT_LOG, CHECKPOINT_VECTORS = "checkpoint.log", "checkpoint-{}.f64"
ROWS, SHAPES = "rows.csv", "modes.vtu"  # only where the rows have labels, and where the nodes have coordinates
GROUP_LOG = "checkpoint-{}.log"
STOP = "eed-mpi.stop"  # whoever creates it stops the solve that holds the folder
_FILES = (EIGENVECTORS, EIGENVALUES, HISTORY, SUMMARY)  # the summary comes last and makes them a result
_LOCK, _STAGING = ".eed-mpi.lock", ".eed-mpi.staging"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Folder:
    def __init__(self, path: str | os.PathLike[str], comm: MPI.Comm, *, may_hold_result: bool) -> None:
        """Creates and locks it. The system drops the lock when the process ends, however it ends. Collective."""
        self.path, self.comm = Path(on_root(comm, lambda: os.fspath(path))), comm
        self._lock: int | None = None
        self._created = False
        self.notices: list[str] = on_root(comm, lambda: self._claim(may_hold_result))

    def _claim(self, may_hold_result: bool) -> list[str]:
        try:
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            notices = self._take_lock()
            (self.path / STOP).unlink(missing_ok=True)
        except OSError as error:
            raise FolderError(f"Cannot write in {self.path}: {error.strerror}. Choose another --out.") from None
        if not may_hold_result and any((self.path / name).exists() for name in (*_FILES, CHECKPOINT_LOG)):
            self.close()
            raise FolderError(
                f"{self.path} already holds a result or a checkpoint. Continue it with --resume, replace it with "
                "--overwrite, or choose another folder."
            )
        return notices

    def _take_lock(self) -> list[str]:
        while self._lock is None:
            lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in _NO_LOCKS:
                    self._lock = lock
                    return [f"The file system of {self.path} has no locks, so nothing keeps a second job out."]
                os.close(lock)
                raise FolderError(
                    f"Another job is writing {self.path}. Wait for it, or choose another folder."
                ) from None
            if os.fstat(lock).st_nlink:
                self._lock = lock
            else:  # its last holder removed it meanwhile
                os.close(lock)
        return []

    @property
    def has_result(self) -> bool:
        """Collective."""
        return on_root(self.comm, (self.path / SUMMARY).exists)

    @contextmanager
    def staging(self, bring_vectors: Callable[[], None] | None) -> Iterator[Path]:
        """A place to write a result's files; they replace the old ones only once all are whole. Collective."""
        staging = self.path / _STAGING

        def prepare() -> None:
            shutil.rmtree(staging, ignore_errors=True)
            with writing(staging):
                staging.mkdir()

        def publish() -> None:
            with writing(self.path):
                (self.path / SUMMARY).unlink(missing_ok=True)
                for name in (ROWS, SHAPES, *_FILES):
                    if name == EIGENVECTORS and bring_vectors:
                        bring_vectors()
                    elif (staging / name).exists():
                        (staging / name).replace(self.path / name)
                    else:
                        (self.path / name).unlink(missing_ok=True)

        on_root(self.comm, prepare)
        try:
            yield staging
            on_root(self.comm, publish)
        finally:
            if self.comm.rank == 0:
                shutil.rmtree(staging, ignore_errors=True)

    def remove_checkpoint(self) -> None:
        if self.comm.rank == 0:
            others = (file for name in (GROUP_LOG, CHECKPOINT_VECTORS) for file in self.path.glob(name.format("*")))
            for file in (self.path / CHECKPOINT_LOG, *others):
                file.unlink(missing_ok=True)

    def close(self) -> None:
        if self._lock is None:
            return
        with suppress(OSError):
            (self.path / STOP).unlink(missing_ok=True)
            (self.path / _LOCK).unlink()
            if self._created:
                self.path.rmdir()  # only if the job wrote nothing
        os.close(self._lock)
        self._lock = None
