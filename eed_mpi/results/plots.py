"""Pictures of results and sweeps. Matplotlib's Figure is used without pyplot, so no display is needed."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eed_mpi.deflation.pairs import AcceptedPairs
from eed_mpi.options import frequencies
from eed_mpi.results.result import Result
from eed_mpi.results.storage import writing
from eed_mpi.results.tables import hertz_radii, running_shares
from eed_mpi.results.words import noun

Table = Sequence[Mapping[str, Any]]

OMEGA = ("omega", "omega_bound", "loss of orthogonality ω")
RESIDUAL = ("residual_fro", "backward_error_bound", "residual norm ‖R‖")
BACKWARD_ERROR = ("backward_error", "backward_error_bound", "backward error δ")
_PHASES = {
    "read": "reading the matrix",
    "prepare": "estimates and factorizations",
    "deflate": "finding the pairs",
    "certify": "the certificate",
    "checkpoint": "checkpoints",
}


def panels(count: int = 1) -> list[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5 if count == 1 else 5.2 * count, 3.9), dpi=110, layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def png(panel: Any) -> bytes:
    """Of the figure that holds it."""
    panel.figure.savefig(image := io.BytesIO(), format="png")
    return image.getvalue()


def save(panel: Any, path: Path) -> bytes:
    with writing(path):
        path.write_bytes(image := png(panel))
    return image


def column(rows: Table, name: str) -> Any:
    return np.array([row[name] for row in rows], dtype=float)


def log_line(panel: Any, x: Any, y: Any, style: str, **look: Any) -> None:
    """Zeros and missing values have no place on a logarithmic axis, and are left out."""
    shown = np.asarray(y) > 0
    if shown.any():
        panel.semilogy(np.asarray(x)[shown], np.asarray(y)[shown], style, markersize=4, **look)


def _label(panel: Any, x: str, y: str) -> Any:
    panel.set(xlabel=x, ylabel=y)
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small")
    return panel


def _scale(result: Result) -> float:
    return result.summary.get("scale") or result.summary["anorm"] or 1


def in_users_units(result: Result, values: Any) -> Any:
    return frequencies(values) if result.summary.get("hertz") else values


def _unit(result: Result) -> str:
    return "frequency, Hz" if result.summary.get("hertz") else noun(result.summary)


def spectrum(result: Result) -> Any:
    (panel,) = panels()
    panel.plot(np.arange(1, result.count + 1), in_users_units(result, result.eigenvalues), ".", markersize=5)
    for end in ("lower", "upper"):
        value = result.summary[end]
        if value is not None and abs(value) <= 10 * np.abs(result.eigenvalues).max(initial=0):
            panel.axhline(in_users_units(result, value), color="grey", linestyle="--", linewidth=1, label=f"{end} end")
    panel.xaxis.get_major_locator().set_params(integer=True)
    return _label(panel, "number", _unit(result))


def residuals(result: Result, panel: Any = None) -> Any:
    panel = panel or panels()[0]
    log_line(panel, result.eigenvalues, result.residuals / _scale(result), ".", label="residuals")
    panel.axhline(result.summary["tol"], color="C3", linewidth=1, label="tolerance")
    panel.set_yscale("log")
    return _label(panel, "eigenvalue", "‖Av − λv‖ / ‖A‖")


def errors(result: Result) -> Any:
    (panel,), radii, is_in_hertz = panels(), result.error_radii, result.summary.get("hertz")
    radii = hertz_radii(result.eigenvalues, radii) if is_in_hertz else radii
    log_line(panel, in_users_units(result, result.eigenvalues), radii, ".")
    return _label(panel, _unit(result), "largest possible error, Hz" if is_in_hertz else "largest possible error")


def mass_shares(result: Result) -> Any:
    (panel,), masses = panels(), result.summary["effective_mass"]
    for axis, shares, total in zip("xyz", running_shares(masses).T, masses["total"], strict=True):
        if total:
            panel.step(
                in_users_units(result, result.eigenvalues), 100 * shares, ".-", where="post", label=f"along {axis}"
            )
    panel.axhline(90, color="grey", linestyle="--", linewidth=1, label="90%")
    panel.set_ylim(0, 102)
    return _label(panel, _unit(result), "share of the total mass, %")


def pairs_per_step(result: Result, panel: Any) -> Any:
    panel.bar(column(result.history, "step"), column(result.history, "pairs"))
    for axis in (panel.xaxis, panel.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return _label(panel, "step", "pairs deflated")


def growth(panel: Any, history: Table, quantity: tuple[str, str, str], against: str, label: str, colour: str) -> Any:
    """A quantity of the history and its bound, against the eigenvalue or the count reached."""
    name, bound, title = quantity
    log_line(panel, column(history, against), column(history, name), "o-", color=colour, label=label)
    log_line(panel, column(history, against), column(history, bound), "_--", color=colour, label=f"{label}: bound")
    return _label(panel, "pairs found" if against == "count" else "eigenvalue", title)


def _omega_by_pair(result: Result) -> tuple[Any, Any]:
    """Results of earlier releases have it only after each step, but their vectors tell, unless there is a mass."""
    omega = result.summary.get("omega_by_pair")
    if omega is None and result.summary.get("mass") is not None:
        return column(result.history, "count"), column(result.history, "omega")
    if omega is None:
        vectors, order = result.eigenvectors(), np.argsort(result.found_order)
        gram = (vectors.conj().T @ vectors)[np.ix_(order, order)]
        omega = np.sqrt(np.cumsum(AcceptedPairs(result.eigenvalues, gram=gram).overlaps()))
    return np.arange(1, result.count + 1), omega


def stability(result: Result) -> Any:
    norms = result.residuals / (result.eigenvalues**2 if result.summary.get("buckling") else 1)  # as in the bounds
    residual = np.sqrt(np.cumsum(norms[np.argsort(result.found_order)] ** 2))
    curves = _omega_by_pair(result), (np.arange(1, result.count + 1), residual)
    for panel, curve, (_, bound, title), colour in zip(panels(2), curves, (OMEGA, RESIDUAL), ("C0", "C1"), strict=True):
        log_line(panel, *curve, ".-", color=colour, label="of the pairs so far")
        if result.summary[bound]:
            panel.axhline(result.summary[bound], color=colour, linestyle="--", label="bound, for all pairs")
        panel.xaxis.get_major_locator().set_params(integer=True)
        _label(panel, "pairs, in their order of deflation", title)
    return panel


def density(result: Result) -> Any:
    (panel,), values = panels(), result.eigenvalues
    margin = max(float(result.error_radii.max()), 1e-9 * float(np.abs(values).max())) or 1.0
    first, last = in_users_units(result, values[[0, -1]] + [-margin, margin])
    edges = np.linspace(first, last, 2 + round(2 * result.count**0.5))
    panel.hist(in_users_units(result, values), edges, edgecolor="white", linewidth=0.5)
    for number, window in enumerate(result.summary.get("windows", [])[:-1]):
        if window["upper"] is not None and edges[0] < (cut := in_users_units(result, window["upper"])) < edges[-1]:
            panel.axvline(cut, color="grey", linestyle=":", label=None if number else "between windows")
    panel.yaxis.get_major_locator().set_params(integer=True)
    return _label(panel, _unit(result), "how many in each bin")


def seconds_by_phase(result: Result) -> dict[str, float]:
    """They add up to the total."""
    seconds = result.summary["seconds"]
    parts = {title: seconds[phase] for phase, title in _PHASES.items()}
    return parts | {"the rest": max(0.0, seconds["total"] - sum(parts.values()))}


def time_spent(result: Result) -> Any:
    (panel,) = panels()
    parts = seconds_by_phase(result)
    panel.bar_label(panel.barh(list(parts), list(parts.values())), fmt="%.3f s", padding=3)
    panel.invert_yaxis()
    panel.margins(x=0.12)
    return _label(panel, f"seconds, of {result.summary['seconds']['total']:.3f} in all", "")


def errors_against_tolerance(rows: Table) -> Any:
    """One line, and its dashed bound, for each pair of μ and upper end."""
    axes = panels(2)
    for number, series in enumerate(dict.fromkeys((row["forced_mu"], row["upper"]) for row in rows)):
        points = sorted((row for row in rows if (row["forced_mu"], row["upper"]) == series), key=lambda row: row["tol"])
        mu, upper = series
        label = ("recommended μ" if mu is None else f"μ = {mu:g}") + ("" if upper is None else f", up to {upper:g}")
        for panel, (name, bound, _) in zip(axes, (OMEGA, BACKWARD_ERROR), strict=True):
            look = {"color": f"C{number % 10}"}
            log_line(panel, column(points, "tol"), column(points, name), "o-", label=label, **look)
            log_line(
                panel, column(points, "tol"), column(points, bound), "_--", label=None if number else "bound", **look
            )
    for panel, (_, _, title) in zip(axes, (OMEGA, BACKWARD_ERROR), strict=True):
        if panel.lines:
            panel.set_xscale("log")
        _label(panel, "tolerance", title)
    return axes[0]
