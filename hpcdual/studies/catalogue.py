"""The experiments by name, and the numbers that the paper published for them.

The files in `published` hold the data of Figures 4 and 5 and Table 2 of H. Harbrecht, R. Kempf and
M. Multerer, "On Quasi-Localized Dual Pairs in Reproducing Kernel Hilbert Spaces". Their `radius` is
inferred from the published compression rates.
"""

import csv
import importlib
from collections.abc import Callable
from dataclasses import dataclass
from math import log
from pathlib import Path
from typing import Any

from hpcdual.parallel.job import Job
from hpcdual.studies.case import Case, Result

Row = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    """`sweeps` are the keys of the section `study` that it reads."""

    function: str
    sweeps: tuple[str, ...]
    published_file: str | None = None

    @property
    def measure(self) -> Callable[[Job, Case], Result]:
        module, name = self.function.split(".")
        return getattr(importlib.import_module(f"hpcdual.studies.{module}"), name)

    def published(self) -> list[Row]:
        if self.published_file is None:
            return []
        with open(Path(__file__).parent / "published" / self.published_file, newline="") as file:
            return [
                {k: v if k == "method" else float(v) for k, v in row.items()} for row in csv.DictReader(file)
            ]

    def with_published(self, row: Row) -> Row:
        """The row in the columns of the published table, then its own, then the published values."""
        table = self.published()
        if not table:
            return row
        keys = [key for key in ("n", "nu", "kappa", "method") if key in table[0]]
        matches = [other for other in table if all(other[key] == row.get(key) for key in keys)]
        matches = matches if "n" in table[0] or row["n"] == 100_000 else []
        measured = [key for key in ("compression_rate", "error", "iterations") if key in table[0]]
        if "kappa" in table[0]:
            beside = {f"published_{key}": matches[0][key] if matches else None for key in measured}
        else:
            beside = {"published_rate_at_this_error": _rate_at(matches, row.get("error"))}
        return dict.fromkeys(table[0]) | row | beside


def _rate_at(curve: list[Row], error: float | None) -> float | None:
    """Linear in log(error) between the published points; None outside of them."""
    for loose, tight in zip(curve, curve[1:], strict=False):
        if error and tight["error"] <= error <= loose["error"]:
            part = log(error / loose["error"]) / log(tight["error"] / loose["error"])
            return loose["compression_rate"] + part * (tight["compression_rate"] - loose["compression_rate"])
    return None


_FOOTPRINT = ("kappa", "radius", "neighbors")
EXPERIMENTS = {
    "lagrange": Experiment("footprints.lagrange_error", _FOOTPRINT, "lagrange_error.csv"),
    "iterations": Experiment("footprints.iterations", (*_FOOTPRINT, "method"), "cg_iterations.csv"),
    "samplets": Experiment("samplets.inverse_error", ("threshold",), "samplet_error.csv"),
    "pattern": Experiment("samplets.patterns", ("threshold",)),
    "bases": Experiment("functions.single_scale", ()),
    "samplet_bases": Experiment("functions.multiscale", ()),
    "decay": Experiment("functions.decay", ()),
}
