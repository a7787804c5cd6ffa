"""Reads a TOML config as people save and type it."""

import re
import sys
from pathlib import Path
from typing import Any

from eed_mpi import OptionError
from eed_mpi.matrices.formats.fortran import plain
from eed_mpi.matrices.streams import decoded

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_FORMAT = 1
_NUMBER = re.compile(r"\b\d\S*")
_UNQUOTED_VALUE = re.compile(r"""^([^#="'\n]*=)([^#"'\n]*)""", re.MULTILINE)


def _plain(assignment: re.Match[str]) -> str:
    """TOML spells `TRUE`, `1D-8` and a no-break space in one way only; none can mean anything else."""
    value = _NUMBER.sub(lambda number: plain(number[0]), assignment[2].lower())
    return (assignment[1] + value).replace("\xa0", " ")


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_UNQUOTED_VALUE.sub(_plain, text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
        comma = re.search(r"=\s*-?\d+,\d", line)
        fix = (
            "Write a decimal point, not a decimal comma." if comma else 'Write lines like upper = 0.07 or out = "run".'
        )
        raise OptionError(f"{path} is not valid TOML: {error}, in {line[:60]!r}. {fix}") from None


def read_config(path: Path) -> dict[str, Any]:
    """Its keys come in lower case, with underscores."""
    try:
        with path.open("rb") as file, decoded(file) as text:
            written = _parse(text.read(), path)
    except OSError as error:
        raise OptionError(f"Cannot read the config {path}: {error.strerror}. Check the path.") from None
    config: dict[str, Any] = {}
    for key, value in written.items():
        name = key.lower().replace("-", "_")
        if name in config:
            raise OptionError(f"{path} sets {name!r} twice, in two spellings. Keep one.")
        if isinstance(value, str) and "\ufffd" in value:
            raise OptionError(f"The value of {key!r} in {path} is in an unknown code page. Save the file as UTF-8.")
        config[name] = value
    if (version := config.pop("format_version", _FORMAT)) != _FORMAT:
        raise OptionError(f"{path} has format version {version!r}, and this release reads {_FORMAT}. Upgrade eed-mpi.")
    return config
