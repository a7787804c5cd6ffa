"""Numbers as Fortran writes them."""

import re

from eed_mpi.errors import MatrixError

_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d)")


def real(field: str) -> float:
    """The exponent's letter may be D, or may be missing, as in 1.5+3."""
    field = field.upper().replace("D", "E")
    try:
        return float(field)
    except ValueError:
        try:
            return float(_BARE_EXPONENT.sub("E", field.replace(" ", "")))
        except ValueError:
            raise MatrixError(f"{field.strip()!r} is not a number. Export the file again.") from None
