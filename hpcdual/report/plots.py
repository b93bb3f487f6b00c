"""The plots of studies, with the published numbers beside ours."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcdual.io.files import write_bytes
from hpcdual.studies.case import Result

Rows = Sequence[dict[str, Any]]


def _panels(rows: int, columns: int, height: float = 3.6, **shared: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(4.0 * columns, 6), height * max(rows, 1)), layout="constrained")
    return figure, figure.subplots(max(rows, 1), max(columns, 1), squeeze=False, **shared)


def _values(rows: Rows, key: str) -> list[Any]:
    return sorted({row[key] for row in rows if row.get(key) is not None})


def _curve(axes: Any, rows: Rows, x: str, y: str, chosen: dict[str, Any], **style: Any) -> None:
    points = sorted(
        (row[x], row[y]) for row in rows if row.get(y) and all(row.get(k, v) == v for k, v in chosen.items())
    )
    if points:
        axes.plot(*zip(*points, strict=True), **style)


def _beside(
    ours: Rows, published: Rows, x: str, y: str, panel: str, series: str
) -> tuple[Figure, np.ndarray]:
    """A panel for each value of one key, and a colour for each value of another."""
    figure, (row,) = _panels(1, len(_values(ours, panel)), 4.2, sharey=True)
    for axes, first in zip(row, _values(ours, panel), strict=False):
        for colour, second in enumerate(_values([r for r in ours if r[panel] == first], series)):
            chosen, name = {panel: first, series: second}, f"ν = {second}" if series == "nu" else second
            _curve(axes, ours, x, y, chosen, color=f"C{colour}", marker="o", markersize=4, label=name)
            _curve(
                axes,
                published,
                x,
                y,
                chosen,
                color=f"C{colour}",
                marker="x",
                linestyle=":",
                label=f"{name}, published",
            )
        axes.set(
            title=f"N = {first:,}" if panel == "n" else f"ν = {first}",
            yscale="log",
            xlabel=x.replace("_", " "),
        )
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend(fontsize=8)
    return figure, row


def _errors(results: Sequence[Result], published: Rows) -> Figure:
    figure, row = _beside(
        [result.row for result in results], published, "compression_rate", "error", "n", "nu"
    )
    row[0].set_ylabel("spectral radius of (A + λI)B − I")
    return figure


def _iterations(results: Sequence[Result], published: Rows) -> Figure:
    sizes = _values([result.row for result in results], "n")
    rows = [
        r.row | ({"method": f"{r.row['method']}, N = {r.row['n']:,}"} if len(sizes) > 1 else {})
        for r in results
    ]
    figure, row = _beside(
        rows, published if sizes == [100_000] else [], "mean_footprint", "iterations", "nu", "method"
    )
    for axes in row:
        axes.set_xscale("log")
    row[0].set_ylabel("iterations")
    return figure


def _functions(results: Sequence[Result], published: Rows) -> Figure:
    figure, panels = _panels(2 * len(results), 3, 2.8)
    for result, upper, lower in zip(results, panels[::2], panels[1::2], strict=False):
        arrays = result.arrays
        for k, index in enumerate(arrays["indices"]):
            upper[k].plot(arrays["x"], arrays["primal"][:, k], label="primal")
            upper[k].plot(arrays["x"], arrays["dual"][:, k], linewidth=1, label="dual")
            lower[k].plot(arrays["x"], arrays["orthonormal"][:, k], color="C2", label="orthonormal")
            upper[k].set_title(f"function {index} of {result.row['n']}, ν = {result.row['nu']}")
        upper[0].legend()
        lower[0].legend()
    return figure


def _patterns(results: Sequence[Result], published: Rows) -> Figure:
    figure, panels = _panels(len(results), 3, 4.3)
    for result, row in zip(results, panels, strict=False):
        titles = (
            f"compressed, N = {result.row['n']:,}: {result.row['matrix_rate']:.2%}",
            "after nested dissection",
            f"Cholesky factor: {result.row['factor_rate']:.2%}",
        )
        for axes, name, title in zip(row, ("matrix", "reordered", "factor"), titles, strict=True):
            axes.imshow(result.arrays[name] ** 0.3, cmap="Blues", vmin=0, vmax=1)
            axes.set(title=title, xticks=[], yticks=[])
    return figure


def _decay(results: Sequence[Result], published: Rows) -> Figure:
    figure, ((axes,),) = _panels(1, 1, 4.2)
    for result in results:
        axes.semilogy(
            result.arrays["largest"],
            marker="o",
            markersize=3,
            label=f"N = {result.row['n']:,}, ν = {result.row['nu']}",
        )
    axes.set(xlabel="distance / h", ylabel="largest entry of the inverse / its diagonal")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    return figure


_PLOTS: dict[str, Callable[[Sequence[Result], Rows], Figure]] = {
    "lagrange": _errors,
    "samplets": _errors,
    "iterations": _iterations,
    "bases": _functions,
    "samplet_bases": _functions,
    "pattern": _patterns,
    "decay": _decay,
}


def draw_study(experiment: str, results: Sequence[Result], published: Rows, path: Path) -> None:
    content = io.BytesIO()
    _PLOTS[experiment](results, published).savefig(content, format="png", dpi=100)
    write_bytes(path, content.getvalue())
