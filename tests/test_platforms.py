"""What a platform may lack."""

import sys
import tomllib

import numpy as np
from packaging.requirements import Requirement
from scipy.sparse import coo_array, diags_array, kronsum, triu
from support import ROOT, kriging, plain_fit, smooth, uniform

import hpcdual
from hpcdual.solvers.sparse.ordering import nested_dissection


def required_on(machine):
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    platform = {"sys_platform": "linux", "platform_machine": machine}
    return {
        need.name for need in map(Requirement, lines) if not need.marker or need.marker.evaluate(platform)
    }


def test_arm_linux_needs_no_metis():
    assert required_on("x86_64") - required_on("aarch64") == {"pymetis"}


def test_the_samplet_solver_works_without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    points, targets, kernel = uniform(600, 2), uniform(10, 2, seed=1), hpcdual.Matern(0.5, 0.1)
    model = plain_fit(points, smooth(points), kernel, solver="samplet")
    expected = kriging(kernel, points, smooth(points), 1e-3, targets)[0]
    np.testing.assert_allclose(model(targets), expected, atol=1e-6)


def test_the_order_without_metis_keeps_the_factor_sparse(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    line = diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    lattice = kronsum(line, line).toarray()
    order = nested_dissection(coo_array(triu(lattice)))

    def fill(matrix):
        return np.count_nonzero(np.linalg.cholesky(matrix))

    assert sorted(order) == list(range(900))
    assert fill(lattice[order][:, order]) < 0.5 * fill(lattice)
