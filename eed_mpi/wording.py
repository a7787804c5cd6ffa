"""Messages are written with the command line's flags. A caller in Python reads the same words with its keywords."""

import re

_WITH_VALUES = (
    "upper lower count near mass buckling tol seed mu ncv batch groups threads out max-seconds memory rows to bins"
)
_WITH_NAMES = "transform factor completeness preconditioner"
_SWITCHES = "largest hertz laplacian normalized symmetrize resume overwrite drop-fixed"
_FLAGS = f"no-drop-fixed no-vectors {_WITH_VALUES} {_WITH_NAMES} {_SWITCHES}".split()
_FLAG = re.compile(
    rf"(?<![^\s(])--({'|'.join(_FLAGS)})(?![\w/-])"
    r"(?: ([A-Z]+|\d[\d.e+-]*(?<!\.)|auto|none|chebyshev|invert|distributed|inertia)\b|(?=( is\b)))?"
)

_uses_flags = False


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def use_flags() -> None:
    """For the command line, from now on."""
    global _uses_flags
    _uses_flags = True


def _keyword(found: re.Match[str]) -> str:
    flag, value, is_described = found.groups()
    name = flag.replace("-", "_")
    if flag.startswith("no-"):
        return f"{name.removeprefix('no_')}=False"
    if flag in _SWITCHES.split():
        keyword = name if is_described else f"{name}=True"
        return f"{keyword} {value}" if value else keyword
    if value is None:
        return name if is_described else f"`{name}`"
    return f'{name}="{value}"' if flag in _WITH_NAMES.split() else f"{name}={value}"


def for_the_caller(message: str) -> str:
    return message if _uses_flags else _FLAG.sub(_keyword, message)
