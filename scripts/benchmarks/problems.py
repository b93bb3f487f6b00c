"""The benchmark problems, and errors measured by direct summation."""

import lzma
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial.distance import cdist

from benchmarks.harness import SCRATCH

CONFIGS = Path(__file__).parents[2] / "configs"
LENGTH_SCALES = {"square": 0.1, "britain": 0.1, "laocoon": 0.01}


def data_file(name: str) -> Path:
    path = Path(os.environ.get("HPCDUAL_DATA", "."), name).absolute()
    if not path.exists():
        raise FileNotFoundError(f"{name} is not in the folder given by --data")
    return path


def figure_6() -> dict[str, Any]:
    return yaml.safe_load((CONFIGS / "paper" / "figure6.yaml").read_text()) | {
        "data": {"file": str(data_file("laocoon.stl"))}
    }


@dataclass(frozen=True)
class Problem:
    """The exponential kernel without a trend. `table` holds the coordinates, then the value."""

    name: str
    table: np.ndarray

    @classmethod
    def load(cls, path: str | Path) -> "Problem":
        return cls(Path(path).stem, np.load(path))

    @property
    def points(self) -> np.ndarray:
        return np.ascontiguousarray(self.table[:, :-1])

    @property
    def length_scale(self) -> float:
        return LENGTH_SCALES[self.name]

    @property
    def regularization(self) -> float:
        return (1e-6 if self.name == "square" else 1e-8) * len(self.table)

    def config(self) -> dict[str, Any]:
        """Our side reads a CSV file, as users' runs do."""
        path = SCRATCH / f"{self.name}-{len(self.table)}.csv"
        if not path.exists():
            np.savetxt(path, self.table, "%.17g", ",")
        kernel = {"nu": 0.5, "length_scale": self.length_scale}
        return {
            "data": {"file": str(path)},
            "kernel": kernel,
            "regularization": self.regularization,
            "trend": "none",
        }

    def sum_at(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """With NumPy and SciPy alone."""
        sites, targets = self.points / self.length_scale, targets / self.length_scale
        return sum(
            np.exp(-cdist(targets, sites[i : i + 512])) @ weights[i : i + 512]
            for i in range(0, len(sites), 512)
        )

    def rows(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).choice(len(self.table), count, replace=False)

    def true_residual(self, coefficients: np.ndarray) -> float:
        rows, values = self.rows(1000), self.table[:, -1]
        residual = (
            values[rows]
            - self.sum_at(self.points[rows], coefficients)
            - self.regularization * coefficients[rows]
        )
        return float(np.sqrt(np.mean(residual**2) / np.mean(values**2)))

    def weights(self) -> np.ndarray:
        return np.random.default_rng(1).standard_normal(len(self.table))

    def product_error(self, product: np.ndarray) -> float:
        rows = self.rows(400)
        return relative_error(product[rows], self.sum_at(self.points[rows], self.weights()))


def relative_error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def _britain() -> np.ndarray:
    with lzma.open(data_file("britain-magnetic.csv.xz"), "rt") as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1, usecols=(2, 3, 5))
    return table[np.sort(np.unique(table[:, :2], axis=0, return_index=True)[1])]


def _albatite() -> np.ndarray:
    table = np.loadtxt(data_file("albatite_SD_points.csv"), delimiter=",", skiprows=1)
    table[:, :3] -= table[:, :3].min(axis=0)
    return table


def laocoon_table(n: int = 750_000) -> np.ndarray:
    from hpcdual.io.scans.reading import read_scan
    from hpcdual.parallel.job import Job
    from hpcdual.surface.mesh import Mesh, repaired
    from hpcdual.surface.sampling import Sampling, sample_mesh

    scan = read_scan(Job(), data_file("laocoon.stl"), np.inf)
    vertices = (scan.vertices - scan.vertices.min(axis=0)) / np.ptp(scan.vertices, axis=0).max()
    plan = Sampling(
        np.zeros(3), vertices.max(axis=0), 1.0, surface_points=n - n // 3, offset_points=0, box_points=n // 3
    )
    distances = sample_mesh(Job().team, repaired(Mesh(vertices, scan.faces)).mesh, plan)
    return np.random.default_rng(0).permutation(np.column_stack([distances.points, distances.values]))


def stored(name: str) -> Path:
    """The file of a problem, which both sides load."""
    path = SCRATCH / f"{name}.npy"
    if not path.exists():
        square = np.column_stack([np.random.default_rng(0).random((100_000, 2)), np.ones(100_000)])
        makers = {"britain": _britain, "laocoon": laocoon_table, "albatite": _albatite}
        np.save(path, square if name == "square" else makers[name]())
    return path
