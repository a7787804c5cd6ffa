"""A progress callback that draws a bar, on a terminal or in a notebook."""

import shutil
import sys
import warnings
from datetime import timedelta
from typing import Any

from eed_mpi.runtime.monitor import Progress

_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"


def status_of(progress: Progress) -> str:
    status = f"{progress.found} of {'' if progress.exact else 'about '}{progress.expected} pairs"
    status += f", slice {progress.window} of {progress.windows}" if progress.windows > 1 else ""
    if progress.seconds_left is not None:
        status += f", about {timedelta(seconds=round(progress.seconds_left))} left"
    return f"{status}, {progress.matvecs:,} products"


class ProgressBar:
    def __init__(self, *, stays: bool) -> None:
        """Unless it `stays`, closing wipes it off the screen."""
        self._stays = stays
        self._bar: Any = None

    def __call__(self, progress: Progress) -> None:
        if self._bar is None:
            with warnings.catch_warnings():  # that a notebook lacks widgets; the bar is then drawn in text
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            screen = shutil.get_terminal_size()  # tqdm would draw nothing on one that reports no size
            size = {"ncols": screen.columns - 1, "nrows": screen.lines} if sys.stderr.isatty() else {}
            self._bar = tqdm(total=1, leave=self._stays, file=sys.stderr, bar_format=_FORMAT, miniters=0, **size)
        moved = progress.found != self._bar.n
        self._bar.total, self._bar.n = max(1, progress.expected), progress.found
        self._bar.set_description_str(status_of(progress), refresh=moved)
        self._bar.update(0)

    def finish(self, count: int) -> None:
        """The last word, since the count that was expected may have been an estimate."""
        if self._bar is not None:
            self._bar.total = self._bar.n = max(1, count)
            self._bar.set_description_str(f"{count} pairs")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
