"""A program written against hpcdual 0.1.0, with every Python name and argument. It must never be edited.

Run it in an empty folder.
"""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

import hpcdual

random = np.random.default_rng(0)
points, targets = random.random((120, 2)), random.random((7, 2))
values = np.sin(4 * points[:, 0]) + points[:, 1]
kernel = hpcdual.Matern(0.5, 0.25)
distances = cdist(points, points)
identity = np.eye(120)
gram = np.exp(-distances / 0.25) + 0.01 * identity
coefficients = np.linalg.solve(gram, values)
cross = np.exp(-cdist(targets, points) / 0.25)
expected = cross @ coefficients


def kernels():
    assert isinstance(hpcdual.__version__, str)
    assert hpcdual.Matern() == hpcdual.Matern(0.5, "auto", None)
    assert hpcdual.Gaussian() == hpcdual.Gaussian("auto", None)
    turned = hpcdual.Matern(nu=1.5, length_scale=(1, 2), rotation=90)
    assert (turned.nu, turned.length_scale, turned.rotation) == (1.5, (1, 2), 90)
    assert_allclose(turned(points), hpcdual.Matern(1.5, (2, 1))(points), atol=1e-12)
    assert_allclose(kernel(x=targets, y=points), cross)
    bell = hpcdual.Gaussian(length_scale=(0.5, 0.5), rotation=10)
    assert bell.nu == np.inf
    assert_allclose(bell(targets, points), np.exp(-2 * cdist(targets, points) ** 2))


def models():
    model = hpcdual.fit(
        points=points,
        values=values,
        kernel=kernel,
        regularization=0.01,
        trend="none",
        variance=2.0,
        anisotropy=False,
        geographic=False,
        operator={"method": "fmm", "tolerance": 1e-12},
        preconditioner={"method": "sqrt", "radius": 0.2},
        solver={"method": "gmres", "restart": 50},
        rtol=1e-10,
        atol=1e-12,
        max_iterations=200,
        seed=1,
        memory_per_rank="2GB",
        shards="fit",
        comm=None,
    )
    assert isinstance(model, hpcdual.Model) and list(Path("fit").glob("*.h5"))
    assert (model.kernel, model.regularization, model.trend) == (kernel, 0.01, "none")
    assert (model.converged, model.geographic, model.variance.tolist()) == (True, False, [2])
    assert (model.coordinate_names, model.value_names) == ((), ())
    assert model.iterations > 0 and model.info["verified_residual"] < 1e-10
    assert_allclose(model.points, points)
    assert_allclose(model.coefficients, coefficients, atol=1e-6)
    assert_allclose(model(targets=targets, tolerance=1e-9), expected, atol=1e-7)
    slope = (model(targets + [1e-6, 0]) - model(targets - [1e-6, 0])) / 2e-6
    assert_allclose(model.gradient(targets=targets, tolerance=1e-9)[:, 0], slope, atol=1e-4)
    variances = 2 * (1 - np.sum(cross * np.linalg.solve(gram, cross.T).T, axis=1))
    assert_allclose(model.std(targets), np.sqrt(variances), rtol=0.02)
    assert_allclose(model.std(targets=targets, noise=True), np.sqrt(variances + 0.02), rtol=0.02)
    model.save(path="model.h5")
    assert_allclose(hpcdual.load(path="model.h5")(targets), expected, atol=1e-7)

    chosen = hpcdual.fit(points, np.column_stack([values, 2 * values]))
    assert hpcdual.fit(points, values, kernel=hpcdual.Matern()).kernel.nu == 0.5
    assert chosen.kernel.nu > 0 and chosen.kernel.length_scale and chosen.trend == "constant" and "selection" in chosen.info
    assert (chosen(targets).shape, chosen.gradient(targets).shape) == ((7, 2), (7, 2, 2))
    noisy = hpcdual.fit(points, values, kernel=kernel, regularization=0, noise=np.full(120, 0.2), variance=4)
    assert_allclose(noisy.regularization, np.full(120, 0.01))


def methods():
    plain = {"kernel": kernel, "regularization": 0.01, "trend": "none", "rtol": 1e-10}
    fits = [hpcdual.fit(points, values, solver="samplet", samplets={"moments": 3}, **plain)]
    fits += [hpcdual.fit(points, values, solver=name, **plain) for name in ("cg", "dense")]
    fits += [hpcdual.fit(points, values, preconditioner=name, **plain) for name in ("lagrange", "none")]
    for model in fits:
        assert_allclose(model(targets), expected, atol=1e-7)
    quasi = hpcdual.fit(points, values, solver="quasi", preconditioner="lagrange", **plain | {"rtol": 0.5})
    assert_allclose(quasi(targets), expected, atol=0.2)
    for trend in ("linear", "quadratic"):
        assert_allclose(hpcdual.fit(points, points[:, 0], **plain | {"trend": trend})(targets), targets[:, 0])


def failures():
    assert issubclass(hpcdual.InputError, ValueError)
    raised = []
    for options in ({"trend": "steep"}, {"preconditioner": "none", "max_iterations": 1}):
        try:
            hpcdual.fit(points, values, kernel=kernel, regularization=0.01, **options)
        except hpcdual.HpcdualError as error:
            raised.append(error)
    assert isinstance(raised[0], hpcdual.InputError) and isinstance(raised[1], hpcdual.ConvergenceError)
    assert not raised[1].model.converged


def regressor():
    estimator = hpcdual.KernelRegressor(
        nu=0.5,
        length_scale=0.25,
        regularization=0.01,
        trend="none",
        anisotropy=False,
        rtol=1e-10,
        max_iterations=100,
        seed=1,
    )
    mean, deviation = estimator.fit(X=points, y=values).predict(X=targets, return_std=True)
    assert_allclose(mean, expected, atol=1e-7)
    assert_allclose(deviation, estimator.model_.std(targets, noise=True))


def matrices():
    for name in ("fmm", "aca", "samplet", "dense"):
        matrix = hpcdual.kernel_operator(
            points=points, kernel=kernel, regularization=0.01, method=name, tolerance=1e-9, comm=None
        )
        assert isinstance(matrix, LinearOperator) and matrix.details["method"] == name
        assert_allclose(matrix @ values, gram @ values, atol=1e-6)
    inverse = hpcdual.preconditioner(
        points=points, kernel=kernel, regularization=0.01, method="cholesky", radius=2, shards="c", comm=None
    )
    assert_allclose(inverse @ values, coefficients, atol=1e-4)
    assert_allclose(inverse.factor @ (inverse.factor.T @ values), inverse @ values, atol=1e-9)
    assert hpcdual.preconditioner(points, kernel, method="lagrange", kappa=1).details["radius"] > 0
    coarse = hpcdual.preconditioner(points, kernel, regularization=0.01, neighbors=10, landmarks=8)
    assert (coarse.details["neighbors"], coarse.details["landmarks"]) == (10, 8)

    nearest = np.sort(distances)[:, 1]
    assert_allclose(hpcdual.fill_distance(points=points), nearest.max())
    assert_allclose(hpcdual.separation_radius(points=points), nearest.min() / 2)
    assert (hpcdual.footprint_pattern(points=points, radius=0.2).toarray() == (distances <= 0.2)).all()
    assert hpcdual.footprint_pattern(points, neighbors=4).nnz == 5 * 120


def pairs():
    pair = hpcdual.dual_pair(
        name="lagrange", points=points, kernel=kernel, regularization=0.01, tolerance=1e-9, comm=None
    )
    assert isinstance(pair, hpcdual.DualPair) and pair.kernel == kernel and pair.compression_rate == 1
    assert_allclose(pair.points, points)
    assert_allclose(pair.primal_coefficients.T @ gram @ pair.dual_coefficients, identity, atol=1e-9)
    assert_allclose(pair.primal(targets=targets, indices=[0, 5]), cross[:, [0, 5]])
    assert_allclose(pair.dual(targets=targets, indices=None) @ values, expected)
    assert_allclose(pair.expand(values), coefficients, atol=1e-9)
    assert_allclose(pair.expand(values=values, dual=True), values)
    errors = pair.errors(steps=5)
    assert errors["compression_rate"] == 1 and max(errors["error"], errors["norm"]) < 1e-6
    others = [
        hpcdual.dual_pair("power", points, kernel, regularization=0.01, gamma=-0.25),
        hpcdual.dual_pair("newton", points, kernel, regularization=0.01),
        hpcdual.dual_pair("cutoff_lagrange", points, kernel, regularization=0.01, radius=2),
        hpcdual.dual_pair("localized_lagrange", points, kernel, regularization=0.01, kappa=20),
        hpcdual.dual_pair("localized_newton", points, kernel, regularization=0.01, radius=2),
        hpcdual.dual_pair("localized_sqrt", points, kernel, regularization=0.01, radius=2),
        hpcdual.dual_pair("multiscale", points, kernel, regularization=0.01, neighbors=120),
        hpcdual.dual_pair("samplets", points, kernel, regularization=0.01, moments=3, threshold=1e-10),
        hpcdual.dual_pair("orthonormal_samplets", points, kernel, regularization=0.01, degree=8, cutoff=0.1),
    ]
    for other in others:
        assert_allclose(other.interpolate(values=values, targets=targets), expected, atol=1e-4)


def samplets():
    basis = hpcdual.SampletBasis(points=points, moments=3, comm=None)
    transformed = basis.transform(values=values)
    assert_allclose(basis.to_scipy() @ values, transformed, atol=1e-12)
    assert_allclose(basis.inverse(coefficients=transformed), values, atol=1e-12)
    assert_allclose(basis.compress(values=values, threshold=0.1), transformed * (abs(transformed) > 0.1))
    assert basis.levels.shape == (120,) and basis.levels[0] == 0

    matrix = hpcdual.SampletMatrix(
        points=points,
        kernel=kernel,
        regularization=0.01,
        moments=3,
        degree=8,
        cutoff=0.01,
        threshold=1e-12,
        tolerance=1e-9,
        memory_per_rank="2GB",
        shards="samplets",
        comm=None,
    )
    transform, compressed = matrix.basis.to_scipy().toarray(), matrix.to_scipy().toarray()
    assert_allclose(compressed, transform @ gram @ transform.T, atol=1e-8)
    assert_allclose(matrix @ values, gram @ values, atol=1e-7)
    assert_allclose(matrix.solve(values=values), coefficients, atol=1e-6)
    assert_allclose(matrix.power(gamma=-1, values=values, tolerance=1e-8), coefficients, atol=1e-5)
    assert_allclose(matrix.log_determinant(), np.linalg.slogdet(gram)[1])
    lower, order = matrix.cholesky()
    assert_allclose((lower @ lower.T).toarray(), compressed[order][:, order], atol=1e-10)
    inverse = np.linalg.inv(compressed)
    assert_allclose(matrix.selected_inverse().diagonal(), inverse.diagonal())
    root = matrix.sparse_power(gamma=-0.5, tolerance=1e-4).toarray()
    assert_allclose(root @ root, inverse, atol=0.1)


if __name__ == "__main__":
    for part in (kernels, models, methods, failures, regressor, matrices, pairs, samplets):
        part()
