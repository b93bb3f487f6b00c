"""How much smoothing lets a spline reach a tolerance that rounding keeps it from.

Rounding adds about ε‖α‖ to the residual, with an ε that the failed solve has measured. ‖α‖ falls as λ grows,
and ‖α‖ ≤ ‖Πf‖/λ gives a λ that is safe but often a thousand times too large. So a few rough solves look for
a smaller one.
"""

import copy
import itertools
import math

import numpy as np

from hpcdual.errors import InputError
from hpcdual.fitting.tolerances import Goal
from hpcdual.footprints.factor import Factor
from hpcdual.operators import LinearMap
from hpcdual.solvers.constraint import Constraint
from hpcdual.solvers.krylov import State, conjugate_gradients
from hpcdual.system.linear import System
from hpcdual.system.memory import shard_budget
from hpcdual.system.settings import PreconditionerSettings

_ROUNDING_SHARE = 0.2  # Of the target. The iteration leaves 0.44 of it, and ε is known to a factor of 2.
_NEVER_SINGULAR = 1e-11  # A λ beside which no footprint needs a jitter.
_STEPS = 8  # Of CG, which give ‖α‖ to about a digit.
_LEAST_GAIN = 0.1  # Of those steps. With less, the iteration may never converge.
_DECADES, _BISECTIONS = 8, 4  # Below the safe λ. That finds it to a factor of 3.


def rounded_up(value: float) -> float:
    """To one digit."""
    exponent = math.floor(math.log10(value))
    return float(f"{math.ceil(value / 10.0**exponent)}e{exponent}")


def _coefficient_norms(
    definite: System, product: LinearMap, constraint: Constraint, goal: Goal, added: float
) -> np.ndarray:
    """‖α‖ with so much more on the diagonal. Infinite if that is still too hard, or there is no room."""
    smoother, team = copy.copy(definite), definite.team
    smoother.shift, smoother.least_shift = definite.shift + added, definite.least_shift + added
    budget = team.min(shard_budget(definite.job, definite.n, definite.dim, len(goal.targets))) / 2
    unknown = np.full(len(goal.targets), np.inf)
    try:
        factor = Factor(smoother, PreconditionerSettings(), budget=float(budget))
    except InputError:
        return unknown
    if factor.least_jitter:
        return unknown

    def matrix(x: np.ndarray) -> np.ndarray:
        return constraint.project(product(x) + added * x)

    state = State.zero(goal.projected, team.dot)
    steps = conjugate_gradients(matrix, constraint.precondition(factor), team.dot, state, goal.targets)
    for _ in itertools.islice(steps, _STEPS):
        pass
    gains = state.history[-1] <= np.maximum(_LEAST_GAIN * state.history[0], goal.targets)
    return np.where(gains, team.norm(state.x), unknown)


def sufficient_shift(
    definite: System, product: LinearMap, constraint: Constraint, goal: Goal, errors: np.ndarray
) -> float:
    """What to add to Λ, for the `errors` ε of each column; 0 if rounding is not the cause. Collective."""
    allowed = _ROUNDING_SHARE * goal.targets / np.maximum(errors, 1e-300)  # For ‖α‖.
    enough = max(float(np.max(goal.sizes / np.maximum(allowed, 1e-300))), _NEVER_SINGULAR)
    too_little = max(definite.least_shift, enough / 10**_DECADES)
    if not too_little < enough < np.inf:
        return 0.0
    for _ in range(_BISECTIONS):
        middle = math.sqrt(too_little * enough)
        if np.all(_coefficient_norms(definite, product, constraint, goal, middle) <= allowed):
            enough = middle
        else:
            too_little = middle
    return enough
