"""The options of a solve, checked once and then frozen."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NoReturn, get_args

import numpy as np

from eed_mpi.errors import OptionError
from eed_mpi.runtime.memory import bytes_in

EPSILON = 2.0**-52

TransformName = Literal["auto", "none", "chebyshev", "invert"]
FactorLayout = Literal["auto", "replicated", "distributed"]
Completeness = Literal["auto", "inertia", "probe", "none"]
PreconditionerName = Literal["auto", "multigrid", "none"]
CHOICES = {
    "preconditioner": get_args(PreconditionerName),
    "transform": get_args(TransformName),
    "factor": get_args(FactorLayout),
    "completeness": get_args(Completeness),
}
_MOST_THREADS = 256  # as in kernels/threads.h
_REALS = ("upper", "lower", "near", "tol", "mu", "max_seconds")
_LEAST_INTEGER = {"count": 1, "seed": 0, "ncv": 4, "batch": 1, "groups": 1, "threads": 1}


def frequencies(eigenvalues: Any) -> Any:
    """In hertz. A rigid-body mode that rounding made negative gets a negative one."""
    return np.sign(eigenvalues) * np.sqrt(np.abs(eigenvalues)) / (2 * math.pi)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse_unknown(names: Iterable[str], known: Iterable[str], kind: str) -> None:
    known = sorted(known)
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, 1)
            fix = f"Did you mean {near[0]!r}?" if near else f"Use any of: {', '.join(known)}."
            raise OptionError(f"Unknown {kind} {name!r}. {fix}")


def check_normalized(laplacian: bool, normalized: bool) -> None:
    if normalized and not laplacian:
        raise OptionError("--normalized says which Laplacian to take, so it needs --laplacian.")


def check_groups(groups: Any, ranks: int) -> None:
    if not isinstance(groups, int) or not 1 <= groups <= ranks:
        raise OptionError(f"--groups is {groups}, but it must be from 1 to the number of ranks, {ranks}.")


@dataclass(frozen=True, kw_only=True)
class Options:
    """What to find and how. Each field is a flag of `eed-mpi solve`; docs/usage.md describes them."""

    upper: float | None = None
    lower: float | None = None
    count: int | None = None
    near: float | None = None
    largest: bool = False
    mass: Any = None
    hertz: bool = False
    tol: float | None = None
    laplacian: bool = False
    normalized: bool = False
    symmetrize: bool = False
    seed: int = 0
    transform: str = "auto"
    factor: str = "auto"
    completeness: str = "auto"
    mu: float | None = None
    ncv: int | None = None
    batch: int | None = None
    warm_start: bool = True
    groups: int | None = None
    threads: int | None = None
    out: Any = None
    vectors: bool = True
    rows: Any = None
    resume: bool = False
    overwrite: bool = False
    max_seconds: float | None = None
    memory: Any = None  # in bytes, once it is checked
    preconditioner: Any = "auto"
    coordinates: Any = None
    buckling: Any = None
    drop_fixed: bool | None = None
    start: Any = None
    keep_setup: bool | None = None
    petsc_options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        refuse_unknown(keywords, (option.name for option in fields(cls)), "option")
        return cls(**{name: value for name, value in keywords.items() if value is not None})

    def __post_init__(self) -> None:
        self._check_types()
        self._check_request()
        if self.tol is not None and not 0 < self.tol < 1:
            self._refuse("tol", "between 0 and 1, such as 1e-8")
        if self.tol is not None and self.tol < EPSILON:
            self._refuse("tol", f"at least {EPSILON:.1e}, the rounding of double precision; 1e-14 is within reach")
        if (self.threads or 1) > _MOST_THREADS:
            self._refuse("threads", f"at most {_MOST_THREADS}")
        if self.max_seconds is not None and self.max_seconds < 0:
            self._refuse("max_seconds", "zero or more")
        if self.mu is not None and not math.isfinite(self.mu):
            self._refuse("mu", "finite")
        if self.mu is not None and self.count is None:
            if self.upper is not None and self.mu <= self.eigenvalue(self.upper):
                self._refuse("mu", f"above --upper ({self.upper:g}), or deflated pairs stay in the interval")
            if self.upper is None and self.lower is not None and self.mu >= self.eigenvalue(self.lower):
                self._refuse("mu", f"below --lower ({self.lower:g}), or deflated pairs stay in the interval")
        check_normalized(self.laplacian, self.normalized)
        if self.buckling is not None:
            self._check_buckling()
        if self.mass is not None and self.laplacian:
            raise OptionError(
                "--mass does not go with --laplacian. Drop one, or convert the graph to its Laplacian first."
            )
        if self.resume and self.out is None:
            raise OptionError("--resume needs --out DIR, the folder to resume from.")

    @property
    def users_preconditioner(self) -> Any:
        """None if the option is a name."""
        given = self.preconditioner
        return given if callable(given) or hasattr(given, "apply") or len(getattr(given, "shape", ())) == 2 else None

    @property
    def is_checked(self) -> bool:
        return self.completeness != "none"

    @property
    def may_count(self) -> bool:
        return self.completeness in ("auto", "inertia")

    def eigenvalue(self, given: float) -> float:
        """For an end or a target as the user gave it."""
        angular = 2 * math.pi * given
        return angular * abs(angular) if self.hertz else given

    def _refuse(self, name: str, requirement: str) -> NoReturn:
        raise OptionError(f"{flag(name)} is {getattr(self, name)!r}, but it must be {requirement}.")

    def _check_types(self) -> None:
        for name in (*_REALS, *_LEAST_INTEGER):
            value = getattr(self, name)
            if value is None:
                continue
            number = isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
            if name in _REALS and not number:
                self._refuse(name, "a number")
            if name not in _REALS and not (number and value >= _LEAST_INTEGER[name] and value % 1 == 0):
                self._refuse(name, f"a whole number, at least {_LEAST_INTEGER[name]}")
            object.__setattr__(self, name, float(value) if name in _REALS else int(value))
        for name, default in SWITCHES.items():
            if (value := getattr(self, name)) not in (True, False, default):
                self._refuse(name, "true, false or None" if default is None else "true or false")
            object.__setattr__(self, name, None if value is None else bool(value))
        if self.memory is not None:
            object.__setattr__(self, "memory", bytes_in(self.memory))
        for name, choices in CHOICES.items():
            is_the_users = name == "preconditioner" and self.users_preconditioner is not None
            if not is_the_users and not (isinstance(getattr(self, name), str) and getattr(self, name) in choices):
                others = "; or a PETSc.PC, a LinearOperator or a function" if name == "preconditioner" else ""
                self._refuse(name, "one of " + ", ".join(choices) + others)
        if self.out is not None and not ((isinstance(self.out, str) and self.out) or hasattr(self.out, "__fspath__")):
            self._refuse("out", "the path of a folder")
        if not isinstance(self.petsc_options, Mapping):
            self._refuse("petsc_options", "a table of PETSc's option names and their values")
        named = {str(name).lstrip("-"): value for name, value in self.petsc_options.items()}
        object.__setattr__(self, "petsc_options", named)

    def _check_buckling(self) -> None:
        """Load factors are sought from 0 up, unless the request says otherwise."""
        for name in ("mass", "hertz", "laplacian", "mu", "near", "largest"):
            if (value := getattr(self, name)) is not None and value is not False:
                fix = (
                    "Ask for an interval, or for --count K with --lower L."
                    if name in ("near", "largest")
                    else "Drop it."
                )
                raise OptionError(f"{flag(name)} does not go with --buckling. {fix}")
        if self.lower is None and (self.upper is None or self.upper >= 0):
            object.__setattr__(self, "lower", 0.0)

    def _check_request(self) -> None:
        if self.count is None and (self.near is not None or self.largest):
            name = flag("largest" if self.largest else "near")
            raise OptionError(f"{name} says where to take K eigenvalues from, so it needs --count K.")
        if self.near is not None and self.largest:
            raise OptionError("--near and --largest ask for different eigenvalues. Drop one of them.")
        # A count may start from an end, and goes away from it.
        far_ends = (self.lower, self.upper) if self.near is not None else (self.lower if self.largest else self.upper,)
        if any(end is not None for end in far_ends) if self.count else self.upper is None and self.lower is None:
            raise OptionError(
                "Give either --upper U or --lower L or both, for every eigenvalue in an interval, or --count K, "
                "for the lowest K. --count also goes with --lower L, and --count --largest with --upper U."
            )
        if self.near is not None and math.isinf(self.near):
            self._refuse("near", "finite")
        if self.upper == -math.inf:
            self._refuse("upper", "above minus infinity")
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise OptionError(f"--lower ({self.lower:g}) is above --upper ({self.upper:g}). Swap them.")
        if self.lower == math.inf:
            self._refuse("lower", "below infinity")


SWITCHES = {option.name: option.default for option in fields(Options) if option.type in (bool, bool | None)}


def keywords_among(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a function's arguments that are options."""
    return {option.name: arguments[option.name] for option in fields(Options) if option.name in arguments}
