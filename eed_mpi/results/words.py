"""A result's summary in sentences."""

from collections.abc import Mapping
from typing import Any

from eed_mpi.options import frequencies
from eed_mpi.results.tables import hertz_radii, running_shares
from eed_mpi.wording import plural


def noun(summary: Mapping[str, Any]) -> str:
    return "load factor" if summary.get("buckling") else "mode" if summary.get("hertz") else "eigenvalue"


def _ends(summary: Mapping[str, Any]) -> list[str | None]:
    ends, hertz = (summary.get(name) for name in ("lower", "upper", "near")), summary.get("hertz")
    return [None if end is None else f"{frequencies(end):g} Hz" if hertz else f"{end:g}" for end in ends]


def _interval(summary: Mapping[str, Any]) -> str:
    lower, upper, _ = _ends(summary)
    if upper is None:
        return "in the whole spectrum" if lower is None else f"at or above {lower}"
    return f"at or below {upper}" if lower is None else f"between {lower} and {upper}"


def _chosen(summary: Mapping[str, Any]) -> str:
    count, near = summary["requested_count"], _ends(summary)[2]
    number, name = ("", noun(summary)) if count == 1 else (f"{count} ", f"{noun(summary)}s")
    side = "highest" if summary.get("largest") else "lowest"
    end = "" if summary.get("lower") is None and summary.get("upper") is None else f" {_interval(summary)}"
    if summary.get("buckling") and summary["lower"] == 0:
        name, end = f"positive {name}", ""
    return f"the {number}{side} {name}{end}" if near is None else f"the {number}{name} nearest to {near}"


def headline(summary: Mapping[str, Any]) -> str:
    count, found = summary["count"], plural(summary["count"], noun(summary))
    if summary["status"] != "complete":
        asked = _chosen(summary) if summary["requested_count"] else f"all {_interval(summary)}"
        state = f"Unchecked: {found}" if summary["status"] == "unchecked" else f"Incomplete: {found} so far"
        return f"{state}. You asked for {asked}, and some may be missing, even among these."
    if summary["requested_count"] == count:
        return f"Complete: {'this is' if count == 1 else 'these are'} {_chosen(summary)}."
    if not count:
        return f"Complete: no {noun(summary)} lies {_interval(summary)}."
    return f"Complete: {found} {'lies' if count == 1 else 'lie'} {_interval(summary)}."


def _accuracy(summary: Mapping[str, Any]) -> str:
    radii = summary["error_radii"]
    values = f"Each value is within {max(radii):.1e} of a true {noun(summary)}"
    if summary.get("hertz"):
        values = f"Each frequency is within {hertz_radii(summary['eigenvalues'], radii).max():.1e} Hz of a true one"
    vectors = "vectors are K-orthonormal" if summary.get("buckling") else "vectors are orthonormal"
    if summary.get("mass") is not None:
        vectors = "modes are mass-normalized and orthogonal" if summary.get("hertz") else "vectors are M-orthonormal"
    about = "about " if summary.get("omega_estimated") else ""
    return f"{values}, and the {vectors} to within {about}{summary['omega']:.1e}."


def negative_frequencies(summary: Mapping[str, Any]) -> str | None:
    pairs = zip(summary["eigenvalues"], summary["error_radii"], strict=True)
    if not (count := sum(value < -radius for value, radius in pairs)):
        return None
    return (
        f"A negative frequency stands for a negative eigenvalue, as in {plural(count, 'mode')} here. Such a mode is "
        "unstable, as past buckling or under a negative stiffness, unless it is a rigid-body mode moved by rounding."
    )


def verdict(summary: Mapping[str, Any]) -> list[str]:
    """What a person needs: whether anything is missing, and how accurate the rest is."""
    lines, completeness = [headline(summary)], summary["completeness"]
    if summary["status"] == "complete":
        if not summary["count"] and summary["spectrum_start"] is not None:
            start = summary["spectrum_start"]
            start = f"{frequencies(start):.10g} Hz" if summary.get("hertz") else f"{start:.10g}"
            lines.append(f"The spectrum starts at {start}.")
        probed = f"A random probe found no others. That is strong evidence, but no proof: {completeness['reason']}."
        lines.append("An exact count proves that none is missing." if completeness["proven"] else probed)
    if summary["count"]:
        lines.append(_accuracy(summary))
    if summary.get("hertz") and (negative := negative_frequencies(summary)):
        lines.append(negative)
    if summary["count"] and (masses := summary.get("effective_mass")) and any(masses["total"]):
        shares = (
            f"{share:.1%} in {axis}"
            for axis, share, total in zip("xyz", running_shares(masses)[-1], masses["total"], strict=True)
            if total
        )
        lines.append(f"Together these modes have this share of the mass: {', '.join(shares)}.")
    if not summary["stable"]:
        lines.append("The deflation was NOT stable, so the vectors may be worse than the tolerance suggests.")
    return lines


def effort(summary: Mapping[str, Any], part: str = "solve") -> str:
    seconds, ranks = summary["seconds"][part], plural(summary["ranks"], "rank")
    return f"{summary['matrix']} has {summary['n']:,} rows, and took {seconds:.2f} s on {ranks}."


def how_it_was_solved(summary: Mapping[str, Any]) -> str:
    work = f"{plural(summary['steps'], 'step')} and {summary['matvecs']:,} products or solves"
    transform = f"The transform was {summary['transform']} ({summary['transform_reason']})"
    transform = summary["transform_reason"].capitalize() if summary.get("preconditioner") else transform
    return f"{transform}. It took {work} to reach the tolerance {summary['tol']:g}."
