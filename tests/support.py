"""References, and ways to start the program."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import yaml
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels
from sklearn.preprocessing import PolynomialFeatures

import hpcdual
from hpcdual.operators.multipole import expansion

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("HPCDUAL_DATA", ROOT.parent / "shared" / "data"))
ENVIRONMENT = dict(os.environ)  # Before MPI starts in this process and adds its own variables.
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


def real_data(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in HPCDUAL_DATA")
    return DATA / name


def uniform(n, dim, seed=0):
    return np.random.default_rng(seed).random((n, dim))


def clustered(n, dim, seed=0):
    """Clumps whose sizes span three decades, on a thin background."""
    random = np.random.default_rng(seed)
    clump = random.integers(6, size=n)
    spreads = np.array([0.3, 0.1, 0.03, 0.01, 1e-3, 3e-4])[clump, None]
    return random.random((6, dim))[clump] + spreads * random.standard_normal((n, dim))


def smooth(points):
    return np.sin(4 * points[:, 0]) + np.cos(3 * points.sum(axis=1))


def reference_kernel(kernel, x, y=None):
    """By scikit-learn, which shares no code with the package."""
    y = x if y is None else y
    if kernel.nu == 0.5 and np.ndim(kernel.length_scale) == 0:
        return np.exp(-cdist(x, y) / kernel.length_scale)
    return kernels.Matern(kernel.length_scale, nu=kernel.nu)(x, y)


def kriging(kernel, points, values, shift, targets, degree=-1):
    """Dense universal kriging: the means, and the variances for a signal variance of 1."""
    n = len(points)

    def trend(x):
        return PolynomialFeatures(degree).fit_transform(x - points.mean(axis=0)) if degree >= 0 else x[:, :0]

    basis = trend(points)
    matrix = reference_kernel(kernel, points) + np.diag(np.broadcast_to(shift, n))
    system = np.block([[matrix, basis], [basis.T, np.zeros((basis.shape[1],) * 2)]])
    right = np.hstack([reference_kernel(kernel, targets, points), trend(targets)]).T
    weights = np.linalg.solve(system, right)
    return weights[:n].T @ values, 1 - (weights * right).sum(axis=0)


def plain_fit(points, values, kernel, regularization=1e-3, **options):
    return hpcdual.fit(
        points,
        values,
        kernel=kernel,
        regularization=regularization,
        **{"trend": "none", "rtol": 1e-8} | options,
    )


def without_top_level():
    """Within it, the cells of level 2 count as too large to expand."""
    build = expansion.find_skeleton

    def all_but_the_top(profile, dim, width, far_counts, *accuracy):
        return build(profile, dim, width, far_counts, *accuracy) if len(far_counts) > 3 else None

    return mock.patch.object(expansion, "find_skeleton", all_but_the_top)


def mpi_command(ranks):
    """What to put before a command to start it on so many ranks."""
    if ranks == 1:
        return []
    if not MPIRUN:
        pytest.skip("there is no mpirun")
    return [MPIRUN, "-n", str(ranks)]


def launch(ranks, *arguments, environment=None, cwd=None):
    """Python with these arguments on real ranks. A hang fails by the timeout."""
    command = [*mpi_command(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=600, cwd=cwd, env=ENVIRONMENT | (environment or {})
    )


class Project:
    """A folder with a table, targets and a config, and the command line run in this process."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys, self.output = folder, capsys, folder / "out"
        self.path, self.kernel = folder / "run.yaml", hpcdual.Matern(1.5, 0.2)
        self.targets = uniform(20, 2, seed=1)
        np.savetxt(folder / "targets.csv", self.targets, delimiter=",", header="x,y", comments="")
        self.settings = {
            "data": {"file": "data.csv", "coordinates": ["x", "y"], "values": ["h"]},
            "kernel": {"nu": 1.5, "length_scale": 0.2},
            "regularization": 1e-3,
            "solver": {"rtol": 1e-9},
            "evaluate": {"points": "targets.csv"},
            "report": False,
            "output": "out",
        }
        self.sample(300)

    def sample(self, n, function=smooth):
        self.points = uniform(n, 2)
        self.values = function(self.points)
        table = np.column_stack([self.points, self.values])
        np.savetxt(self.folder / "data.csv", table, delimiter=",", header="x,y,h", comments="")

    def write(self, **changes):
        self.settings |= changes
        self.path.write_text(yaml.safe_dump(self.settings))
        return self.path

    def command(self, *arguments):
        from hpcdual.cli import main

        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        self.printed, self.messages = self._capsys.readouterr()
        return status

    def run(self, *flags, **changes):
        return self.command("run", self.write(**changes), *flags)

    @property
    def summary(self):
        return json.loads((self.output / "summary.json").read_text())

    @property
    def predictions(self):
        return np.loadtxt(self.output / "predictions.csv", delimiter=",", skiprows=1, ndmin=2)

    @property
    def expected(self):
        return kriging(self.kernel, self.points, self.values, 1e-3, self.targets, 0)[0]

    def files(self):
        return {path: path.read_bytes() for path in self.output.rglob("*") if path.is_file()}
