"""The ways to average an effect, and where each puts its numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from miwols._estimators.dose_means import curve, slope
from miwols._estimators.means import arm_means, difference
from miwols._estimators.scales import SCALES
from miwols._numerics.influence import Statistic


class Layout(NamedTuple):
    """Where an averaging has the arms' means, and every pair's contrast on a scale."""

    means: slice
    contrasts: dict[str, slice]

    @property
    def logarithms(self) -> slice:
        ratios = self.contrasts.get("ratio")
        return slice(0) if ratios is None else slice(ratios.start, None)


@dataclass(frozen=True)
class Averaging:
    """
    A `function` of a solution, a weighting and a mask of rows.

    It gives a difference for each pair of arms. If it `has_means`, those come first,
    and the pairs follow on each of SCALES. Saved files know it by its `name`.
    """

    name: str
    function: Callable[..., Statistic]
    is_augmented: bool = False
    has_means: bool = False

    def layout(self, arms: int, contrasts: int) -> Layout:
        """Name the parts of its numbers."""
        if not self.has_means:
            return Layout(slice(0), {"difference": slice(0, contrasts)})
        starts = range(arms, arms + len(SCALES) * contrasts, contrasts)
        each = zip(SCALES, starts, strict=True)
        return Layout(slice(arms), {s: slice(i, i + contrasts) for s, i in each})


BLIP = Averaging("blip", partial(difference, augment=False))
DIFFERENCE = Averaging("difference", partial(difference, augment=True), True)
MODELLED_MEANS = Averaging(
    "modelled arms", partial(arm_means, augment=False), has_means=True
)
MEANS = Averaging("arms", partial(arm_means, augment=True), True, has_means=True)
SLOPE, CURVE = Averaging("slope", slope), Averaging("curve", curve)
AVERAGINGS = BLIP, DIFFERENCE, MODELLED_MEANS, MEANS, SLOPE, CURVE
