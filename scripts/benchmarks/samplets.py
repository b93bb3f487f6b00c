"""Samplet compression beside fmca, its growth with N, and the factorisation beside CHOLMOD."""

from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.harness import CORES, SCRATCH, show, side, timed
from benchmarks.problems import Problem, stored


def _square(n: int) -> Problem:
    return Problem("square", np.column_stack([np.random.default_rng(0).random((n, 2)), np.ones(n)]))


def our_compression(n: int, threshold: float, save: str | None = None) -> dict[str, Any]:
    """With the paper's parameters, from the points to a SciPy array."""
    import hpcdual

    problem = _square(n)

    def compress(points: np.ndarray) -> tuple[Any, Any]:
        matrix = hpcdual.SampletMatrix(points, hpcdual.Matern(0.5, problem.length_scale), threshold=threshold)
        return matrix, matrix._upper

    compress(problem.points[:3000])
    seconds, (matrix, upper) = timed(lambda: compress(problem.points))
    if save:
        sparse.save_npz(
            save, sparse.coo_array(upper + problem.regularization * sparse.eye_array(n)), compressed=False
        )
        hints, numbers = matrix._inner.hints(), matrix._inner.basis.numbers
        np.savez(f"{save}.hints.npz", places=np.argsort(numbers), **hints._asdict())
    return {
        "seconds": seconds,
        "entries_a_row": 2 * upper.nnz / n - 1,
        "error": problem.product_error(matrix @ problem.weights()),
    }


def fmca_compression(path: str, threshold: float) -> dict[str, Any]:
    import FMCA

    problem = Problem.load(path)
    points, kernel = (
        np.asfortranarray(problem.points.T),
        FMCA.CovarianceKernel("exponential", problem.length_scale),
    )

    def compress() -> tuple[Any, Any]:
        tree = FMCA.SampletTree(points, 6)
        return tree, FMCA.SampletKernelCompressor(tree, kernel, points, 0.5, threshold).matrix()

    seconds, (tree, upper) = timed(compress)
    order, upper = np.ravel(tree.indices()), sparse.triu(upper).tocsr()
    x = FMCA.sampletTransform(tree, problem.weights()[order, None])
    product = np.empty(len(order))
    product[order] = np.ravel(FMCA.inverseSampletTransform(tree, upper @ x + sparse.triu(upper, 1).T @ x))
    return {
        "seconds": seconds,
        "entries_a_row": 2 * upper.nnz / len(order) - 1,
        "error": problem.product_error(product),
    }


def compression() -> None:
    """The samplet tree and compression for N = 100,000, beside fmca."""
    for threshold in (1e-3, 1e-5):
        peer, ours, mine = (
            side(fmca_compression, stored("square"), threshold),
            {"error": np.inf},
            2 * threshold,
        )
        while ours["error"] > peer["error"]:
            mine /= 2
            ours = side(our_compression, 100_000, mine)
        show(f"fmca, threshold {threshold:g}", **peer)
        show(f"hpcdual, threshold {mine:g}", **ours, ratio=peer["seconds"] / ours["seconds"])


def growth() -> None:
    """The time and entries of samplet compression from 1e4 to 1e6 sites."""
    for n in (10**4, 10**5, 10**6):
        result = side(our_compression, n, 1e-3)
        show(f"N = {n:,}", **result, microseconds_per_n_log2_n=1e6 * result["seconds"] / (n * np.log2(n)))


def our_factor(path: str) -> dict[str, Any]:
    """`seconds` leaves out `ordering`, which holds the symbolic analysis too."""
    from hpcdual.parallel.job import Job
    from hpcdual.parallel.runs import Runs
    from hpcdual.solvers.sparse.cholesky import Cholesky
    from hpcdual.solvers.sparse.matrix import Entries, SparseMatrix
    from hpcdual.solvers.sparse.symbolic import Analysis, Hints, analyse

    def adopt(upper: Any, places: np.ndarray) -> SparseMatrix:
        entries = Entries(*(index.astype(np.int32) for index in upper.coords), upper.data)
        return SparseMatrix(job, Runs.even(job.team, len(places)), [entries], places.__getitem__)

    def factorise(matrix: SparseMatrix, analysis: Analysis) -> Cholesky:
        factor = Cholesky(job, matrix.runs, analysis.supernodes)
        assert factor.factorise(factor.deal(matrix, analysis.positions))
        return factor

    upper, saved = sparse.load_npz(path), np.load(f"{path}.hints.npz")
    places, hints = saved["places"], Hints(saved["blocks"], saved["homes"], int(saved["depth"]))
    with Job().running() as job:
        small = adopt(sparse.coo_array(upper.tocsr()[:3000, :3000]), np.arange(3000))
        factorise(small, analyse(small, Hints(np.arange(3000), np.ones(3000, np.int64), 0)))
        matrix = adopt(upper, places)
        ordering, analysis = timed(lambda: analyse(matrix, hints))
        seconds, factor = timed(lambda: factorise(matrix, analysis))
        solution = factor.solve(np.ones((1, len(places)))).T[places]
    np.save(f"{path}.order.npy", np.argsort(analysis.positions[places]))
    entries, rate = float(factor.nonzeros()), factor.schedule.flops / seconds / 1e9
    return {
        "seconds": seconds,
        "ordering": ordering,
        "entries": entries,
        "GFLOP/s": rate,
        "residual": _residual(upper, solution),
    }


def _residual(upper: Any, solution: np.ndarray) -> float:
    return float(np.abs(upper @ solution + sparse.triu(upper, 1).T @ solution - 1).max())


def cholmod_factor(path: str) -> dict[str, Any]:
    from cvxopt import cholmod, matrix, spmatrix

    upper = sparse.load_npz(path).tocsr().tocoo()
    lower = spmatrix(matrix(upper.data), *(matrix(index.astype(np.int64)) for index in upper.coords[::-1]))
    order = matrix(np.load(f"{path}.order.npy").astype(np.int64))
    cholmod.options.update(supernodal=2, nmethods=1)

    factor = cholmod.symbolic(lower, p=order)
    seconds, _ = timed(lambda: cholmod.numeric(lower, factor))
    solution = matrix(np.ones(upper.shape[0]))
    cholmod.solve(factor, solution)
    return {"seconds": seconds, "residual": _residual(upper, np.array(solution))}


def factorisation() -> None:
    """The numeric factorisation for N = 100,000, beside the CHOLMOD in cvxopt."""
    side(our_compression, 100_000, 3e-4, path := SCRATCH / "matrix.npz")
    ours = side(our_factor, path)
    show(f"hpcdual, {CORES} threads", **ours)
    peer = side(cholmod_factor, path)
    show("CHOLMOD, with our order", **peer, ratio=peer["seconds"] / ours["seconds"])
