"""Every family, and sums of them, against dense kriging with their formulas."""

import re

import h5py
import numpy as np
import pytest
import ranks_families
import yaml
from radial import DEGREES, NAMES, SPLINES, SUMS, Dense, example, matrix, problem
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space
from sklearn.preprocessing import PolynomialFeatures
from support import clustered, launch, real_data, smooth, uniform

import hpcdual
from hpcdual.geometry.grid import Grid, tensor_points
from hpcdual.kernels.families import FAMILIES, least_degree, stretched, terms_of
from hpcdual.model.grids.values import grid_array
from hpcdual.model.public import function_of

thorough = pytest.mark.thorough
NESTED = example("nested", 2)


def cases(plain, dims=(1, 2, 3), names=NAMES):
    """All of them when thorough."""
    return [
        pytest.param(name, dim, marks=() if (name, dim) in plain else thorough)
        for dim in dims
        for name in names
    ]


@pytest.mark.parametrize(
    ("name", "dim"), cases([*((name, 1) for name in NAMES), ("thin_plate", 2), ("nested", 2)], dims=(1, 2))
)
def test_values_gradients_grids_deviations_and_files(always_fast, job, tmp_path, name, dim):
    kernel, (points, values) = example(name, dim), problem({1: 600, 2: 1200}[dim], dim)
    model, dense = (
        hpcdual.fit(points, values, kernel=kernel, regularization=1e-3, rtol=1e-8),
        Dense(kernel, points, values, 1e-3),
    )
    assert model.iterations <= 15
    assert model.info["operator"]["rank"] > 0
    np.testing.assert_allclose(model.variance, dense.variance, rtol=1e-5)

    targets, beyond = 1.2 * uniform(450, dim, 1) - 0.1, 1.2 + 2 * uniform(10, dim, 2)
    np.testing.assert_allclose(model(targets), dense(targets), atol=2e-7)
    np.testing.assert_allclose(model(beyond), dense(beyond), rtol=1e-5, atol=1e-5)
    assert np.quantile(np.abs(model.gradient(targets) - dense.gradient(targets, 1e-5)), 0.75) < 2e-5
    grid = Grid.over(np.zeros(dim), np.ones(dim), {1: 500, 2: 24}[dim])
    nodes = tensor_points(grid.axes).T
    np.testing.assert_allclose(
        grid_array(job, function_of(model), grid, 1e-8).ravel(), dense(nodes), atol=2e-7
    )
    some = np.vstack([targets[:60], beyond])
    np.testing.assert_allclose(model.std(some), dense.std(some), rtol=0.15 if name == "quintic" else 0.08)

    model.save(tmp_path / "model.h5")
    loaded = hpcdual.load(tmp_path / "model.h5")
    assert loaded.kernel == kernel
    np.testing.assert_array_equal(loaded(some), model(some))
    with h5py.File(tmp_path / "model.h5") as file:
        assert file.attrs["format_version"] == 2


@pytest.mark.parametrize("unit", [1e-6, 1e5])
@pytest.mark.parametrize(
    ("family", "power"), [("linear", 1), ("thin_plate", 2), ("cubic", 3), ("quintic", 5)]
)
def test_a_spline_does_not_depend_on_the_unit_of_length(always_fast, family, power, unit):
    (points, values), targets = problem(500, 1), uniform(450, 1, 1)
    expected = Dense(FAMILIES[family](), points, values, 1e-4)
    model = hpcdual.fit(
        unit * (points + 30), values, kernel=FAMILIES[family](), regularization=1e-4 * unit**power, rtol=1e-8
    )
    assert model.iterations <= 10
    np.testing.assert_allclose(model(unit * (targets + 30)), expected(targets), atol=1e-7)
    np.testing.assert_allclose(model.coefficients * unit**power, expected.coefficients, atol=1e-2)
    np.testing.assert_allclose(model.std(unit * (targets[:20] + 30)), expected.std(targets[:20]), rtol=0.05)


@pytest.mark.parametrize("weight", [1e-12, 1e12])
def test_a_weight_acts_as_its_inverse_on_the_regularization(weight):
    (points, values), kernel = problem(300, 2), hpcdual.Spherical(0.5)
    plain = hpcdual.fit(points, values, kernel=kernel, regularization=0.1, solver="dense")
    model = hpcdual.fit(points, values, kernel=weight * kernel, regularization=0.1 * weight, solver="dense")
    for method in (hpcdual.Model.__call__, hpcdual.Model.gradient, hpcdual.Model.std):
        np.testing.assert_allclose(
            method(model, points[:9] + 0.01), method(plain, points[:9] + 0.01), rtol=1e-7
        )
    expected = np.linalg.slogdet(weight * (matrix(kernel, points, points) + 0.1 * np.eye(300)))[1]
    assert model.info["preconditioner"]["log_determinant"] == pytest.approx(expected)


@pytest.mark.parametrize("method", ["fmm", "aca", "samplet"])
@pytest.mark.parametrize(("name", "dim"), cases([("nested", 2), ("wendland", 1)], dims=(1, 2)))
def test_products_meet_their_tolerance(always_fast, method, name, dim):
    kernel, n = example(name, dim), 1000 if method == "samplet" else 4000
    points, x = (
        np.vstack([uniform(n // 2, dim), clustered(n // 2, dim)]),
        np.random.default_rng(0).standard_normal(n),
    )
    if method == "samplet" and name in (*SPLINES, "spline and more"):
        with pytest.raises(hpcdual.InputError, match="positive definite.*use fmm"):
            hpcdual.kernel_operator(points, kernel, method=method)
        return
    product = hpcdual.kernel_operator(points, kernel, method=method, tolerance=1e-6) @ x
    assert np.std(product[::9] - matrix(kernel, points[::9], points) @ x) <= 5e-6


def test_a_compact_kernel_is_summed_directly_only_along_its_edge():
    """Four times the sites have 16 times the pairs in reach, and 8 times those in a layer of leaves."""
    points, x, kernel = (
        uniform(60_000, 2),
        np.random.default_rng(0).standard_normal(60_000),
        hpcdual.Spherical(0.5),
    )
    small, large = (hpcdual.kernel_operator(points[:n], kernel, tolerance=1e-6) for n in (15_000, 60_000))
    assert large.details["kernel_evaluations"] < 10 * small.details["kernel_evaluations"]
    assert np.std((large @ x)[:50] - matrix(kernel, points[:50], points) @ x) < 2e-6


@pytest.mark.parametrize("name", ["thin_plate", "multiquadric", "inverse_quadratic"])
def test_no_distance_ends_a_kernel_that_has_no_reach(always_fast, name):
    points = np.vstack([uniform(1000, 1), 3e4 + uniform(1000, 1, 1)])
    kernel, x = FAMILIES[name](1.0), np.append(np.zeros(1000), np.ones(1000))
    expected = matrix(kernel, points[:1000:50], points) @ x
    np.testing.assert_allclose(
        (hpcdual.kernel_operator(points, kernel, tolerance=1e-12) @ x)[:1000:50], expected, rtol=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": "cholesky"},
        {"preconditioner": "sqrt"},
        {"preconditioner": "lagrange"},
        {"preconditioner": {"landmarks": 100}},
        {"solver": "samplet"},
        {"operator": "samplet"},
    ],
    ids=str,
)
def test_the_methods_of_the_paper_take_a_sum_and_refuse_a_spline(options, tmp_path):
    (points, values), targets = problem(400, 2), uniform(20, 2, 1)
    for kernel in (
        NESTED,
        2 * NESTED + hpcdual.Wendland(0.2),
    ):  # The second must not find the first's shards.
        model = hpcdual.fit(points, values, kernel=kernel, regularization=0.01, shards=tmp_path, **options)
        np.testing.assert_allclose(model(targets), Dense(kernel, points, values, 0.01)(targets), atol=1e-5)
    if "landmarks" not in str(options):
        with pytest.raises(
            hpcdual.InputError, match=r"method \w+ needs a positive definite kernel, which cubic is not: use"
        ):
            hpcdual.fit(points, values, kernel=hpcdual.Cubic(), **options)


def test_bases_and_matrices_are_those_of_the_sum_as_given():
    points, kernel = uniform(300, 2), 100 * NESTED
    gram, x = matrix(kernel, points, points) + np.eye(300), smooth(points)
    compressed = hpcdual.SampletMatrix(points, kernel, regularization=1, tolerance=1e-7)
    np.testing.assert_allclose(compressed @ x, gram @ x, atol=1e-5)
    assert compressed.log_determinant() == pytest.approx(np.linalg.slogdet(gram)[1])
    inverse = hpcdual.preconditioner(points, kernel, regularization=1, neighbors=300)
    np.testing.assert_allclose(inverse @ (gram @ x), x, atol=1e-8)
    pair = hpcdual.dual_pair("localized_lagrange", points, kernel, regularization=1, neighbors=300)
    np.testing.assert_allclose(pair.interpolate(x, points), x - np.linalg.solve(gram, x), atol=1e-8)
    assert pair.errors(steps=5)["norm"] < 1e-6
    for make in (
        hpcdual.SampletMatrix,
        hpcdual.preconditioner,
        lambda *both: hpcdual.dual_pair("newton", *both),
    ):
        with pytest.raises(hpcdual.InputError, match="positive definite kernel, which linear is not"):
            make(points, kernel + hpcdual.Linear())


@pytest.mark.parametrize("family", SPLINES)
def test_a_spline_raises_the_default_trend_and_refuses_a_lower_one(family):
    (points, values), kernel = problem(40, 2), FAMILIES[family](0.3)
    trends = ["none", "constant", "linear", "quadratic"]
    model = hpcdual.fit(points, values, kernel=kernel, regularization=0)
    assert model.trend == trends[DEGREES[family] + 1]
    np.testing.assert_allclose(model(points), values, atol=1e-5)
    assert (
        hpcdual.fit(points, values, kernel=kernel, regularization=0, trend="quadratic").trend == "quadratic"
    )
    with pytest.raises(hpcdual.InputError, match=f"too low for the {family} kernel.*set it to {model.trend}"):
        hpcdual.fit(points, values, kernel=kernel, trend=trends[DEGREES[family]])


ANGLES = np.linspace(0, 6, 50)


@pytest.mark.parametrize(
    ("kernel", "points", "cause"),
    [
        (hpcdual.ThinPlate(), np.outer(ANGLES, [1, 2]) + [5e5, 7e6], "on a line"),
        (hpcdual.Cubic(), uniform(50, 2) @ [[1, 0, 1], [0, 1, 1]], "in a plane"),
        (hpcdual.Cubic(), uniform(2, 2), "3 coefficients, and there are 2 sites"),
        (hpcdual.Quintic(), np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), "on one quadric"),
        (hpcdual.Matern(0.5, 1) + hpcdual.Spherical(1), uniform(50, 4), "spherical kernel is for up to 3"),
        (hpcdual.Linear() + hpcdual.Wendland((1, 2, 3)), uniform(50, 2), "3 entries, but the data have 2"),
    ],
)
def test_sites_that_do_not_suit_the_kernel_are_refused(kernel, points, cause):
    with pytest.raises(hpcdual.InputError, match=cause):
        hpcdual.fit(points, points[:, 0] ** 3, kernel=kernel, regularization=1e-3)


@pytest.mark.parametrize("family", ["thin_plate", "quintic"])
def test_splines_on_the_sphere_and_in_five_dimensions(family):
    degrees, kernel = uniform(300, 2) * [360, 160] - [180, 80], FAMILIES[family](6371.0)
    values = np.sin(np.radians(degrees[:, 0])) * np.cos(np.radians(degrees[:, 1])) ** 3
    model = hpcdual.fit(degrees[30:], values[30:], kernel=kernel, regularization=0, geographic=True)
    np.testing.assert_allclose(model(degrees[:30]), values[:30], atol=0.02)
    (points, values), kernel = problem(300, 5), FAMILIES[family]()
    model = hpcdual.fit(points, values, kernel=kernel, regularization=1e-3, rtol=1e-8)
    np.testing.assert_allclose(model(points / 2), Dense(kernel, points, values, 1e-3)(points / 2), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*jitter")
@pytest.mark.parametrize(
    ("family", "dim", "seed"),
    [("cubic", 1, 0), pytest.param("quintic", 2, 1, marks=thorough), ("thin_plate", 1, 2)],
)
def test_where_rounding_keeps_a_spline_from_its_tolerance_the_advised_smoothing_does(family, dim, seed):
    points, values = problem(1500, dim, seed)
    options = {"kernel": FAMILIES[family](), "rtol": 1e-9}
    with pytest.raises(hpcdual.ConvergenceError, match="Rounding") as failure:
        hpcdual.fit(1000 * points, values, regularization=0, **options)
    advised = float(re.search(r"regularization (\S+),", str(failure.value))[1])
    assert hpcdual.fit(1000 * points, values, regularization=advised, **options).converged
    with pytest.raises(hpcdual.ConvergenceError):
        hpcdual.fit(1000 * points, values, regularization=advised / 100, **options)


def test_a_config_gives_a_sum_and_the_resolved_config_repeats_it(project):
    term = {"family": "matern", "nu": 1.5, "length_scale": [0.3, 0.1], "rotation": 30, "weight": 0.2}
    wanted = {"points": "targets.csv", "grid": 9, "std": True}
    assert project.run(kernel={"family": "thin_plate", "plus": [term]}, evaluate=wanted, report=True) == 0
    kernel = hpcdual.ThinPlate() + 0.2 * hpcdual.Matern(1.5, (0.3, 0.1), 30)
    dense = Dense(kernel, project.points, project.values, 1e-3)
    np.testing.assert_allclose(project.predictions[:, 2], dense(project.targets), atol=1e-7)
    np.testing.assert_allclose(project.predictions[:, 3], dense.std(project.targets), rtol=0.05)
    assert (project.summary["trend"], project.summary["kernel"]["plus"]) == ("linear", [term])
    assert hpcdual.load(project.output / "model.h5").kernel == kernel
    repeated = yaml.safe_load((project.output / "config.yaml").read_text())
    assert project.run(kernel=repeated["kernel"], trend=repeated["trend"], output="again") == 0
    assert hpcdual.load(project.folder / "again" / "model.h5").kernel == kernel


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kernel": {"family": "cubic"}, "trend": "constant"}, "trend: constant is too low"),
        ({"kernel": {"family": "cubic", "nu": 1}}, "cubic family has no nu"),
        ({"kernel": {"plus": [{}] * 4}}, "at most 4 terms"),
        ({"kernel": {"plus": [{"weight": 0}]}}, "kernel.plus.weight"),
        ({"kernel": {"plus": [{"variance": 1}]}}, "unknown key 'variance'"),
        ({"kernel": {"family": "linear"}, "solver": "samplet"}, "use cg"),
    ],
)
def test_a_bad_kernel_section_is_refused_before_the_work(project, changes, message):
    assert project.run(**changes) == 2
    assert message in project.messages
    assert not project.output.exists()


def test_stretching_reaches_every_term():
    points = uniform(20, 2)
    np.testing.assert_allclose(stretched(NESTED, 7)(7 * points), NESTED(points), atol=1e-13)


@thorough
@pytest.mark.parametrize(
    ("dim", "names", "ranks"), [(1, SUMS, 2), (2, NAMES, 3), (3, ["thin_plate", "spherical", "nested"], 2)]
)
def test_several_ranks_give_the_dense_solution(tmp_path, dim, names, ranks):
    program = ranks_families
    done = launch(ranks, program.__file__, tmp_path / "found.npz", *(f"{name} {dim}" for name in names))
    assert done.returncode == 0, done.stderr
    found = np.load(tmp_path / "found.npz")
    targets, error = program.targets(dim), 30 * program.TOLERANCES[dim]
    nodes = tensor_points(program.grid(dim).axes).T
    for name in names:
        dense = Dense(example(name, dim), *program.sites(dim), program.REGULARIZATION)
        values, deviations = dense(targets), dense.std(targets)
        own = {key.split()[-1]: value for key, value in found.items() if key.startswith(f"{name} {dim}")}
        assert own["rank"] > 0, name
        np.testing.assert_allclose(own["values"][:440], values[:440], atol=error, err_msg=name)
        np.testing.assert_allclose(own["values"], values, rtol=30 * error, atol=30 * error, err_msg=name)
        np.testing.assert_allclose(own["std"], deviations, rtol=0.2, err_msg=name)
        if dim < 3:
            np.testing.assert_allclose(own["grid"], dense(nodes), atol=error, err_msg=name)
            assert np.median(np.abs(own["gradients"] - dense.gradient(targets, 1e-5))) < 10 * error, name


@thorough
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("family", [*SPLINES, "inverse_multiquadric", "inverse_quadratic", "gaussian"])
def test_the_kernels_of_scipy_predict_as_scipy_does(family, dim):
    (points, values), targets = problem(2000, dim), uniform(500, dim, 1)
    name, epsilon = family.replace("thin_plate", "thin_plate_spline"), 4.0
    kernel = FAMILIES[family]((0.5**0.5 if family == "gaussian" else 1) / epsilon)
    expected = RBFInterpolator(points, values, kernel=name, epsilon=epsilon, smoothing=1e-3)(targets)
    model = hpcdual.fit(points, values, kernel=kernel, regularization=1e-3)
    np.testing.assert_allclose(model(targets), expected, rtol=0, atol=1e-4)


@thorough
def test_a_linear_fit_of_drill_holes_takes_few_iterations():
    table = np.loadtxt(real_data("albatite_SD_points.csv"), delimiter=",", skiprows=1)
    points, values, kernel = table[:, :3], table[:, 3], hpcdual.Linear()
    model = hpcdual.fit(points, values, kernel=kernel, regularization=0)
    assert model.iterations <= 20
    assert (
        np.std(matrix(kernel, points[::100], points) @ model.coefficients - values[::100])
        < 2e-6 * values.std()
    )


@thorough
@pytest.mark.filterwarnings("ignore:.*jitter")
def test_a_quintic_interpolates_smooth_data_though_its_footprints_are_singular_to_rounding():
    points, targets = uniform(3000, 2, 3), uniform(100, 2, 4)
    model = hpcdual.fit(points, smooth(points), kernel=hpcdual.Quintic(), regularization=0)
    assert model.info["preconditioner"]["jittered_footprints"] > 0
    np.testing.assert_allclose(model(targets), smooth(targets), atol=1e-4)


def sample_of(kernel, points, noise, seed):
    """Noisy values of a field with this generalised covariance."""
    random = np.random.default_rng(seed)
    contrasts = null_space(PolynomialFeatures(max(least_degree(kernel), 0)).fit_transform(points).T)
    sizes, vectors = np.linalg.eigh(contrasts.T @ matrix(kernel, points, points) @ contrasts)
    field = contrasts @ vectors @ (np.sqrt(sizes.clip(0)) * random.standard_normal(len(sizes)))
    return field + noise * random.standard_normal(len(points))


@pytest.mark.parametrize(
    ("kernel", "noise"),
    [
        (hpcdual.ThinPlate(), 30.0),
        pytest.param(hpcdual.Linear(), 5.0, marks=thorough),
        pytest.param(hpcdual.Cubic(), 300.0, marks=thorough),
        pytest.param(hpcdual.Multiquadric(100), 0.1, marks=thorough),
    ],
    ids=str,
)
def test_auto_finds_the_noise_and_the_variance_of_a_spline(kernel, noise):
    points = 1000 * uniform(700, 2)
    model = hpcdual.fit(points, 3 * sample_of(kernel, points, noise, 0), kernel=kernel)
    assert model.kernel == kernel
    assert np.sqrt(model.variance[0] * model.regularization) == pytest.approx(3 * noise, rel=0.25)
    assert np.sqrt(model.variance[0]) == pytest.approx(3, rel=0.25)


@thorough
@pytest.mark.parametrize(
    ("truth", "given", "noise"),
    [
        (hpcdual.ThinPlate((2, 0.5), 30), hpcdual.ThinPlate("auto"), 1e-2),
        (hpcdual.Multiquadric(0.1), hpcdual.Multiquadric(), 1e-2),
        (hpcdual.Spherical(0.2), hpcdual.Spherical(), 1e-1),
        (hpcdual.Wendland(0.3), hpcdual.Wendland(), 1e-1),
        (hpcdual.InverseQuadratic(0.1), hpcdual.InverseQuadratic(), 1e-1),
        (hpcdual.Linear() + 2 * hpcdual.Wendland(0.2), hpcdual.Linear() + 2 * hpcdual.Wendland(), 1e-1),
    ],
    ids=str,
)
def test_auto_finds_the_lengths(truth, given, noise):
    points = uniform(900, 2)
    found = hpcdual.fit(points, sample_of(truth, points, noise, 1), kernel=given).kernel
    for (weight, term), (true_weight, true_term) in zip(terms_of(found), terms_of(truth), strict=True):
        assert (weight, type(term)) == (true_weight, type(true_term))
        np.testing.assert_allclose(term.length_scale, true_term.length_scale, rtol=0.35)
        assert (term.rotation or 0) == pytest.approx(true_term.rotation or 0, abs=5)
