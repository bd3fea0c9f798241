"""The subgroups of a ``by=``, and the fits that can tell their effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from miwols._checks import Note
from miwols._data.grouping import grouping_keys, grouping_label_notes, read_grouping
from miwols._errors import MIWOLSError, count
from miwols._inference.fit import Fit
from miwols._limits import check_memory
from miwols._typing import Array

# A group's influence holds about this many numbers for each row of the study.
_CELLS_PER_ROW = 4


@dataclass(frozen=True, eq=False)
class Grouping:
    """
    The groups' `labels`, and each row's number among them in each of the `members`.

    Those are the fit's own, unless it was imputed without the groups. It is then
    imputed again, and only if that cannot be done are the groups `diluted`.
    """

    by: Any
    members: Sequence[Fit]
    codes: list[Array]
    labels: pd.Index
    is_diluted: bool = False
    notes: Sequence[Note] = ()

    @classmethod
    def of(cls, fit: Fit, by: Any, is_augmented: bool) -> "Grouping":
        """Read the groups. Unless augmented, they have no effects but the blip's."""
        members, is_diluted = fit.members, False
        if is_augmented and (subgroups := _unknown_to_imputation(fit, by)) is not None:
            again = _imputed_again(fit, subgroups)
            members, is_diluted = again or members, not again
        # Each member is read, since `by` may have been imputed.
        each = [read_grouping(member.spec.sample, by) for member in members]
        if not all(labels.equals(each[0][1]) for _, labels in each):
            raise MIWOLSError(
                "by= gives other groups in some imputations than in others. Merge its "
                "rare levels, or group by fewer columns."
            )
        check_memory(
            len(each[0][1]) * len(members) * len(fit.spec.sample) * _CELLS_PER_ROW,
            f"{len(each[0][1])} groups of {count(fit.spec.selection.used)}",
            "Use fewer groups",
        )
        codes, notes = (
            [codes for codes, _ in each],
            grouping_label_notes(fit.spec.sample, by),
        )
        return cls(by, members, codes, each[0][1], is_diluted, notes)

    @cached_property
    def arms(self) -> Array | None:
        """Each group's arm, if the groups are just the two arms."""
        z, codes = self.members[0].spec.treatment.z, self.codes[0]
        if len(self.labels) == 2 and (np.all(codes == z) or np.all(codes == 1 - z)):
            return np.array([z[codes == group][0] for group in range(2)], int)
        return None

    @property
    def names(self) -> list[str | None]:
        """The name of each column that makes the groups, if it has one."""
        return [name or getattr(self.by, "name", None) for name in self.labels.names]


def _unknown_to_imputation(fit: Fit, by: Any) -> Array | None:
    """Give the groups, if the imputations assume one effect for all of them."""
    spec, record = fit.spec, fit.spec.selection.imputed
    if record is None or len(fit.members) == 1 or not any(record.counts.values()):
        return None
    # An imputed column always has a term for each arm.
    keys = grouping_keys(spec.sample, by)
    keys = [key for key in keys if not (isinstance(key, str) and key in record.counts)]
    if not keys:
        return None
    codes, _ = read_grouping(spec.sample, keys if len(keys) > 1 else keys[0])
    if any(d.spans(codes) for d in (spec.designs if record.is_by_arm else [spec.blip])):
        return None
    name = keys[0] if isinstance(keys[0], str) else getattr(keys[0], "name", None)
    is_auxiliary = len(keys) == 1 and name in record.auxiliary
    return None if record.is_by_arm and is_auxiliary else codes


def _imputed_again(fit: Fit, subgroups: Array) -> Sequence[Fit]:
    """Give fits whose imputations know the groups; none if those cannot be had."""
    record = fit.spec.selection.imputed
    if record is None or record.again is None:
        return ()
    if fit.regrouped is None or not np.array_equal(fit.regrouped[0], subgroups):
        try:
            specs = record.again(subgroups)
        except MIWOLSError:  # As with too many groups for the values that are seen.
            specs = ()
        fits = [
            Fit(spec, member.estimator, member.covariance)
            for spec, member in zip(specs, fit.members, strict=False)
        ]
        fit.regrouped = subgroups, fits
    return fit.regrouped[1]
