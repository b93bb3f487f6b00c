"""report.html: one page with no scripts and no outside files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from hpcdual.io.files import format_bytes, plain, write_text
from hpcdual.report.charts import Chart, Figure, png_url
from hpcdual.report.tables import comparison_rows, error_rows


def picture_figure(section: str, caption: str, path: Path) -> Figure:
    return Figure(section, caption, f'<img class="wide" alt="" src="{png_url(path.read_bytes())}">')


def _convergence(record: dict[str, Any]) -> list[Figure]:
    history = np.log10(np.maximum(record.get("residual_history", []), 1e-17))
    if len(history) < 2 or not np.isfinite(history).all():
        return []
    steps, target = np.arange(len(history)), np.log10(max(record["target_residual"], 1e-17))
    span = np.floor(min(history.min(), target)), np.ceil(max(history.max(), target))
    chart = Chart((0, steps[-1]), span, ("iteration", "relative residual"), log=True)
    chart.line(steps[[0, -1]], np.full(2, target), guide=True)
    chart.line(steps, history)
    return [Figure("Convergence", "The solver's residual; the dashed line is the tolerance", chart.svg())]


def _show(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_show(item)}" for key, item in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return "(" + ", ".join(map(_show, value)) + ")"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:.4g}"


def _columns(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def write_report(
    path: Path, record: dict[str, Any], figures: Sequence[Figure], rows: Sequence[dict[str, Any]] = ()
) -> None:
    """From the content of summary.json. The template escapes everything but the figures' markup."""
    sections: dict[str, list[Figure]] = {}
    for figure in figures:
        sections.setdefault(figure.section, []).append(figure)
    keys = (
        "n_sites",
        "kernel",
        "regularization",
        "trend",
        "crs",
        "iterations",
        "verified_residual",
        "preconditioner",
        "operator",
        "grid",
        "experiment",
        "cases",
        "scan",
        "mesh_origin",
        "level_sets",
        "ranks",
        "threads_per_rank",
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(show=_show, size=format_bytes, columns=_columns)
    page = environment.from_string((Path(__file__).parent / "page.html").read_text(encoding="utf-8")).render(
        record=record,
        facts={key.replace("_", " "): record[key] for key in keys if key in record},
        maps=sections.pop("Map", []),
        errors=error_rows(plain(record)),
        sections=sections,
        compared=comparison_rows(plain(record)),
        convergence=_convergence(record),
        rows=rows,
        longest=max(stage["seconds"] for stage in record["stages"].values()) or 1,
    )
    write_text(path, page)
