"""Which of some models to take: the most likely one, unless another clearly predicts better."""

from typing import NamedTuple

import numpy as np

from hpcdual.fitting.selection.judge import Rated
from hpcdual.fitting.selection.trial import Shape

_CLEARLY = 2.0  # Standard errors.
_WORTHWHILE = 0.01  # Of an error. Among a dozen candidates, one has a smaller advantage by chance.
# In -log L, for each doubling of ν from 0.5, and more from 1.5 on. In a tie the rougher kernel is the safer,
# since a smooth one carries its slopes far into a gap.
_SMOOTHNESS_PENALTIES = 0.7, 2.0


class Candidate(NamedTuple):
    """`size` counts the parameters that were fitted."""

    rated: Rated
    shape: Shape
    size: int

    @property
    def loss(self) -> float:
        nu = self.rated.trial.parts[0].term.nu
        if len(self.rated.trial.parts) > 1 or nu is None or nu == np.inf:
            return self.rated.loss
        doublings = abs(np.log2(nu / 0.5)), max(np.log2(nu / 1.5), 0)
        return self.rated.loss + float(np.dot(_SMOOTHNESS_PENALTIES, doublings))


def _is_clearly_likelier(richer: Candidate, plain: Candidate) -> bool:
    """By the Bayesian information criterion, and by a t-test that a few outliers cannot carry."""
    gains = plain.rated.score.parts - richer.rated.score.parts
    gain = plain.rated.score.total - richer.rated.score.total
    penalty = (richer.size - plain.size) * np.log(len(gains)) / 2
    return bool(gain > penalty and gain > _CLEARLY * np.linalg.norm(gains - gains.mean()))


def likeliest(candidates: list[Candidate]) -> Candidate:
    """A model with more parameters must be clearly more likely."""
    best, *others = sorted(candidates, key=lambda one: (one.size, one.loss))
    for other in others:
        if _is_clearly_likelier(other, best) if other.size > best.size else other.loss < best.loss:
            best = other
    return best


class Errors(NamedTuple):
    """A candidate's squared errors: at sites `near` others, and summed over each withheld block."""

    near: np.ndarray
    gaps: np.ndarray


def _advantage(errors: Errors, over: Errors) -> tuple[float, float]:
    """The sum of the logarithms by which both root mean squares are lower, and its standard error."""
    gain, variance = 0.0, 0.0
    for own, other in zip(errors, over, strict=True):
        if own.sum() > 0 and other.sum() > 0:
            gain += np.log(other.sum() / own.sum()) / 2
            variance += np.sum((other / other.sum() - own / own.sum()) ** 2) / 4
    return gain, float(np.sqrt(variance))


def best_predictor(errors: list[Errors], sizes: list[int], likely: int) -> int:
    """The candidate whose advantage over the most `likely` one is surest, if any has a clear one.

    The withheld blocks had a say in the parameters, whose numbers are the `sizes`. As in Akaike's criterion,
    each further one lowers the logarithm of the error in n blocks by 1/n without any merit.
    """
    margins = []
    for own, size in zip(errors, sizes, strict=True):
        gain, error = _advantage(own, errors[likely])
        flattery = max(size - sizes[likely], 0) / max(int(np.count_nonzero(own.gaps)), 1)
        margins.append(gain - flattery - _CLEARLY * error - _WORTHWHILE)
    return int(np.argmax(margins)) if max(margins) > 0 else likely
