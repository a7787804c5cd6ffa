"""A result's summary in sentences, and rows of figures as a table."""

from collections.abc import Mapping, Sequence
from typing import Any


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "–" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def table(columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> str:
    lines = [list(columns), *([cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _request(summary: Mapping[str, Any]) -> str:
    lower, upper = summary["lower"], summary["upper"]
    if summary["requested_count"] is not None:
        near, count = summary.get("near"), summary["requested_count"]
        side = "highest" if summary.get("largest") else "lowest"
        return f"of the {side} {count}" if near is None else f"of the {count} nearest to {near:g}"
    if upper is None:
        return "in the whole spectrum" if lower is None else f"from {lower:g} up"
    return f"up to {upper:g}" if lower is None else f"in [{lower:g}, {upper:g}]"


def _verdict(summary: Mapping[str, Any]) -> list[str]:
    found, completeness = f"{plural(summary['count'], 'eigenvalue')} {_request(summary)}", summary["completeness"]
    if summary["status"] != "complete":
        return [f"Incomplete: {found} so far. Others may be missing, even among these."]
    lines = [f"Complete: {found}."]
    if not summary["count"] and summary["spectrum_start"] is not None:
        lines.append(f"The spectrum starts at {summary['spectrum_start']:.10g}.")
    if completeness["proven"]:
        return [*lines, "An inertia count proves that none is missing."]
    return [*lines, f"A fresh random probe found nothing more. That is no proof; {completeness['reason']}."]


def _bound(value: float | None) -> str:
    return "no bound holds" if value is None else f"bound {value:.2g}"


def describe(summary: Mapping[str, Any]) -> list[str]:
    lines, windows = _verdict(summary), len(summary.get("windows", ()))
    if (radius := max(summary["error_radii"], default=0)) < summary["backward_error"] / 100:
        lines.append(f"Each value is within {radius:.2g} of an eigenvalue.")
    if summary["count"]:
        lines += [
            f"Backward error {summary['backward_error']:.2g} ({_bound(summary['backward_error_bound'])}): "
            f"each value is that close to its own eigenvalue of A, where ‖A‖ ≈ {summary['anorm']:.4g}.",
            f"Loss of orthogonality {summary['omega']:.2g} ({_bound(summary['omega_bound'])}); largest residual "
            f"{summary['max_residual']:.2g} at tolerance {summary['tol']:g}. "
            f"The deflation is {'stable' if summary['stable'] else 'NOT stable'}.",
        ]
    return [
        *lines,
        f"{summary['matrix']} (n = {summary['n']:,}) took {summary['seconds']['solve']:.2f} s on "
        f"{plural(summary['ranks'], 'rank')}: {plural(summary['steps'], 'step')}, {summary['matvecs']:,} products, "
        f"transform {summary['transform']}{f', {windows} windows' if windows > 1 else ''}.",
    ]
