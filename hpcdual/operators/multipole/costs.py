"""How finely to divide space. Costs are counted in kernel values, and the constants come from profiles."""

import numpy as np

from hpcdual.system.trees import Census

BUILDING = {1: 2e6, 2: 1e7, 3: 1e8}  # The expansions of one level, for four digits.
PRODUCTS = 10  # In a typical solve.


def default_leaf_size(dim: int, tolerance: float) -> int:
    """Balances near and far field: the ranks grow with the digits wanted."""
    digits = max(-np.log10(tolerance), 3)
    return int({1: 32, 2: 56 + 5 * digits, 3: 40 * max(digits, 4)}[dim])


def _building(dim: int, tolerance: float) -> float:
    return BUILDING[dim] * (np.clip(-np.log10(tolerance) / 4, 1, 2.5) ** 4 if dim == 3 else 1)


def operator_depth(census: Census, dim: int, tolerance: float, products: int) -> int:
    """The levels that repay their expansions in so many products. With 0, all sites interact directly."""
    levels = np.arange(census.depth)
    within_leaves = (
        census.squares + np.cumsum(census.leaf_squares) - census.leaf_squares
    )  # if cut at that level
    near = np.where(levels < 2, census.squares[0] / 2, within_leaves * 3 ** (dim - 1))
    last = int(np.argmin(products * near + _building(dim, tolerance) * np.maximum(levels - 1, 0)))
    return last + 1 if last >= 2 else 0


def source_depth(census: Census, dim: int, tolerance: float) -> int:
    """As `operator_depth`, for one evaluation: a level spares its sources the targets around them."""
    spared = census.sites * default_leaf_size(dim, tolerance) * 3**dim
    return int(np.count_nonzero(spared >= _building(dim, tolerance)))


def is_direct(sources: int, targets: int, dim: int, tolerance: float) -> bool:
    """Whether direct sums are cheaper than the expansions of a typical tree."""
    return dim > 3 or bool(sources * targets <= 6 * _building(dim, tolerance))
