"""Plain stacked estimating equations with a numerical Jacobian, to test against."""

import numpy as np
from scipy.optimize import root
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime


def instruments(method, free, blip, z, p, share):
    if method == "gest":
        return np.hstack([free, (z - p)[:, None] * blip])
    inverse = z / p + (1 - z) / (1 - p)
    weights = {
        "abs": np.abs(z - p),
        "ipw": inverse,
        "att": z + (1 - z) * p / (1 - p),
        "atc": z * (1 - p) / p + 1 - z,
        "sipw": inverse * np.where(z == 1, share, 1 - share),
    }.get(method, np.ones(len(z)))
    return np.hstack([free, z[:, None] * blip]) * weights[:, None]


def stage(method, params, y, z, treatment, free, blip):
    """Give one decision's equations. The parameters are alpha, the share and theta."""
    k = treatment.shape[1]
    p, share, theta = expit(treatment @ params[:k]), params[k], params[k + 1 :]
    effect = blip @ theta[free.shape[1] :]
    resid = y - free @ theta[: free.shape[1]] - z * effect
    rows = np.column_stack(
        [
            treatment * (z - p)[:, None],
            z - share,
            instruments(method, free, blip, z, p, share) * resid[:, None],
        ]
    )
    return rows, p, effect, resid


def solve(equations, size, groups=None):
    """Give the root of the summed equations and its sandwich covariance."""

    def total(params):
        return equations(params).sum(axis=0)

    params = root(total, np.full(size, 0.05), method="lm", tol=1e-14).x
    assert np.abs(total(params)).max() < 1e-8
    bread = np.linalg.inv(approx_fprime(params, total, centered=True))
    rows = equations(params)
    if groups is not None:
        rows = np.array([rows[groups == g].sum(axis=0) for g in np.unique(groups)])
    return params, bread @ rows.T @ rows @ bread.T
