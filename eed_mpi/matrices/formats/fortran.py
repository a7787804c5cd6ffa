"""Numbers as Fortran writes them, and as people type them."""

import re

from eed_mpi.errors import MatrixError

PLAIN = {"d": "e", "D": "e", "\xa0": " ", "\u2212": "-", "\x1a": " "}  # for text that holds numbers alone
_TO_PLAIN = str.maketrans(PLAIN)
_ODD_EXPONENT = re.compile(r"(?<=[\d.])(?:[qQ]|(?=[+-]\d))")


def plain(numbers: str) -> str:
    return numbers.translate(_TO_PLAIN)


def number(text: str) -> float:
    """The exponent's letter may be D. Raises ValueError."""
    return float(plain(text))


def real(field: str) -> float:
    """In a field of fixed width, that letter may also be Q or be missing, as in 1.5+3."""
    try:
        return number(field)
    except ValueError:
        try:
            return number(_ODD_EXPONENT.sub("e", field.replace(" ", ""), count=1))
        except ValueError:
            raise MatrixError(f"{field.strip()!r} is not a number. Export the file again.") from None
