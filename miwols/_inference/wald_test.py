"""A joint test of some estimates, in statsmodels' form."""

from statsmodels.stats.contrast import ContrastResults

from miwols._checks import Note, found
from miwols._covariance.estimate import Estimate
from miwols._typing import Array


def joint_test(
    estimate: Estimate, null: Array | float = 0.0, constraints: int | None = None
) -> tuple[ContrastResults, list[Note]]:
    """Give a Wald test, an F test if the estimate uses t, and any note on its rank."""
    statistic, rank, df = estimate.wald(null)
    notes = []
    if rank < (asked := len(estimate.value)):
        notes.append(found("rank-deficient-test", constraints=asked, rank=rank))
    rank = constraints or rank
    if df is not None:
        return ContrastResults(F=statistic / rank, df_denom=df, df_num=rank), notes
    return ContrastResults(
        statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,)
    ), notes
