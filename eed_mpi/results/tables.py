"""Tables for people: a result's eigenvalues with only the digits that are right, as text or HTML."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from eed_mpi.options import frequencies

_MOST_DIGITS = 15
_PLAIN_MAGNITUDES = range(-4, 12)  # powers of ten that read better without an exponent
_GAP, _PAD = "…", "_"


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def table(titles: Sequence[str], rows: Iterable[Iterable[Any]], style: str = "plain", align: str = "left") -> str:
    """`style` is one of tabulate's. Its `html` escapes the cells."""
    from tabulate import tabulate

    cells = [[cell(value) for value in row] for row in rows]
    return str(tabulate(cells, titles, style, disable_numparse=True, stralign=align))


def of_records(columns: Sequence[str], records: Iterable[Mapping[str, Any]], style: str = "plain") -> str:
    return table(columns, ([record.get(column) for column in columns] for record in records), style)


def right_digits(value: float, radius: float) -> str:
    """Rounded to a place that is at least twice the radius, so the true value is within one unit of the last digit."""
    if abs(value) <= radius:
        return "0"
    magnitude = math.floor(math.log10(abs(value)))
    place = math.ceil(math.log10(2 * radius)) if radius else -math.inf
    place = int(min(magnitude, max(place, magnitude + 1 - _MOST_DIGITS)))
    magnitude += abs(round(value, -place)) >= float(f"1e{magnitude + 1}")  # as when 96 rounds to 1.0e2
    return f"{value:.{-place}f}" if magnitude in _PLAIN_MAGNITUDES and place <= 0 else f"{value:.{magnitude - place}e}"


def _copies(values: Any, radii: Any) -> Iterable[tuple[int, int]]:
    """The first and one past the last of each run of values whose error intervals share a point."""
    firsts, end = [], -math.inf
    for place, (value, radius) in enumerate(zip(values, radii, strict=True)):
        if value - radius > end:
            firsts.append(place)
            end = math.inf
        end = min(end, value + radius)
    return pairwise([*firsts, len(values)])


def hertz_radii(values: Any, radii: Any) -> Any:
    """How far the frequency of each eigenvalue may be off."""
    values = np.asarray(values)
    return np.maximum(*(np.abs(frequencies(values + way * np.asarray(radii)) - frequencies(values)) for way in (1, -1)))


def running_shares(masses: Mapping[str, Any]) -> Any:
    """Of the total mass in x, y and z, that the modes up to each have."""
    total = np.array(masses["total"])
    return np.cumsum(np.reshape(masses["modes"], (-1, 3)), axis=0) / np.where(total > 0, total, np.inf)


def eigenvalue_rows(summary: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The titles, and a row for each distinct eigenvalue."""
    values, radii, hertz, rows = summary["eigenvalues"], summary["error_radii"], summary.get("hertz"), []
    cut_off = set(summary["at_end"] if summary["splits_cluster"] else ())
    masses: Any = summary.get("effective_mass")
    axes, shares = np.flatnonzero(masses["total"] if masses else []), masses and running_shares(masses)
    for first, stop in _copies(values, radii):
        value = float(np.mean(values[first:stop]))
        radius = max(abs(values[copy] - value) + radii[copy] for copy in range(first, stop))
        numbers = [right_digits(value, radius)]
        if hertz:
            radius = float(hertz_radii(value, radius))
            numbers.append(right_digits(float(frequencies(value)), radius))
        may_be_more = summary["status"] != "complete" or cut_off.intersection(range(first, stop))
        number = f"{first + 1}–{stop}" if stop > first + 1 else str(stop)
        copies = f"≥ {stop - first}" if may_be_more else str(stop - first)
        rows.append([number, *numbers, copies, f"{radius:.1e}", *(f"{shares[stop - 1, axis]:.1%}" for axis in axes)])
    titles = ["number", "load factor" if summary.get("buckling") else "eigenvalue"]
    titles += ["frequency, Hz", "multiplicity", "error, Hz"] if hertz else ["multiplicity", "error radius"]
    return [*titles, *(f"Σ mass {'xyz'[axis]}" for axis in axes)], rows


def _align_points(rows: list[list[str]], column: int) -> None:
    """Pads with a character that tabulate does not strip, and that stands for a space until the table is laid out."""
    decimals = [len("".join(row[column].partition(".")[1:])) for row in rows]
    widest = max(decimals, default=0)
    for row, count in zip(rows, decimals, strict=True):
        row[column] += _PAD * (widest - count)


def eigenvalue_table(summary: Mapping[str, Any], style: str, most_rows: int | None = None) -> tuple[str, int]:
    """The table, and how many rows were left out of its middle."""
    titles, rows = eigenvalue_rows(summary)
    hidden = 0 if most_rows is None or len(rows) <= most_rows + 1 else len(rows) - most_rows
    if hidden:
        head = 2 * (len(rows) - hidden) // 3
        rows[head : head + hidden] = [[_GAP] * len(titles)]
    for column in range(1, titles.index("multiplicity")):
        _align_points(rows, column)
    return table(titles, rows, style, "right").replace(_PAD, "&numsp;" if style == "html" else " "), hidden
