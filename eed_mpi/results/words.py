"""A result's summary in sentences, and rows of figures as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

from eed_mpi.options import frequencies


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
    ends = (summary.get(name) for name in ("lower", "upper", "near"))
    hertz = summary.get("hertz")
    lower, upper, near = (None if end is None else f"{frequencies(end):g} Hz" if hertz else f"{end:g}" for end in ends)
    if (count := summary["requested_count"]) is not None:
        side = "highest" if summary.get("largest") else "lowest"
        return f"of the {side} {count}" if near is None else f"of the {count} nearest to {near}"
    if upper is None:
        return "in the whole spectrum" if lower is None else f"from {lower} up"
    return f"up to {upper}" if lower is None else f"in [{lower}, {upper}]"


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
    delta, of = summary["backward_error"], "A" if summary.get("mass") is None else "A = M⁻¹K"
    stability = f"The deflation is {'stable' if summary['stable'] else 'NOT stable'}."
    if summary["count"] and (delta is None or max(summary["error_radii"]) < delta / 100):
        lines.append(f"Each value is within {max(summary['error_radii']):.2g} of an eigenvalue.")
    if summary["count"] and delta is None:
        lines.append(
            f"Loss of orthogonality {summary['omega']:.2g}. {stability} M is singular, so there is no backward error."
        )
    elif summary["count"]:
        lines += [
            f"Backward error {delta:.2g} ({_bound(summary['backward_error_bound'])}): "
            f"each value is that close to its own eigenvalue of {of}, where ‖A‖ ≈ {summary['anorm']:.4g}.",
            f"Loss of orthogonality {summary['omega']:.2g} ({_bound(summary['omega_bound'])}); largest residual "
            f"{summary['max_residual']:.2g} at tolerance {summary['tol']:g}. {stability}",
        ]
    return [
        *lines,
        f"{summary['matrix']} (n = {summary['n']:,}) took {summary['seconds']['solve']:.2f} s on "
        f"{plural(summary['ranks'], 'rank')}: {plural(summary['steps'], 'step')}, {summary['matvecs']:,} products, "
        f"transform {summary['transform']}{f', {windows} windows' if windows > 1 else ''}.",
    ]
