"""
The leverage that exact balance adds to the outcome model's.

Weights that balance some terms take them out of the estimate, as a regression of the
residuals r on them in each arm would. So the sandwich rests on ``e = (I - T) r``, where
T is that regression's hat matrix, and e is too small by the leverage of both models.
Writing r as ``e + T r`` changes no influence, and lets a correction act on e alone.
"""

from dataclasses import replace

import numpy as np

from miwols._estimators.exact_balance import Tilt
from miwols._numerics.influence import Influence, Residuals, Scaled, Scores
from miwols._numerics.linalg import cross, hstack
from miwols._numerics.wide import block, identity


def with_balanced_residuals(influence: Influence) -> Influence:
    """Give the same influence, with the outcome's part in terms of e."""
    models = dict.fromkeys(scores.residuals for scores in influence.loadings)
    # Of an arm's tilts to several populations, the estimate's own comes last.
    by_arm = {model.arm: model for model in models if isinstance(model, Tilt)}
    if not by_arm:
        return influence
    tilts, total = tuple(by_arm.values()), Influence()
    plain = Residuals.of_ones(len(tilts[0].values))
    for scores, loading in influence.loadings.items():
        model = scores.residuals
        if not (isinstance(model, Tilt) or model.kind == "outcome"):
            total += Influence({scores: loading})
            continue
        rest = model.values
        if model.kind == "outcome":
            if (key := (model, tilts)) not in tilts[-1].balanced:
                tilts[-1].balanced[key] = _balanced(model, tilts)
            left = tilts[-1].balanced[key]
            total += Influence({replace(scores, residuals=left): loading})
            rest = rest - left.values
        # These parts all but cancel, so neither may be inflated.
        total += Influence({Scores(plain, scores.scale * rest, scores.matrix): loading})
    return total


def _balanced(model: Residuals, tilts: tuple[Tilt, ...]) -> Residuals:
    """Give e, whose hat matrix is ``H + T - T H`` if that of r is H."""
    # Where the outcome is unseen, the residual is only a stand-in.
    seen = np.any([w.scale != 0 for w in model.w], axis=0)
    x, w, values = list(model.x), list(model.w), model.values
    fitted, breads = hstack(model.x), [model.bread, *(tilt.bread for tilt in tilts)]
    zeros = identity(sum(map(len, breads))) * 0.0
    rows = [[zeros[: len(a)][:, : len(b)] for b in breads] for a in breads]
    rows[0][0] = model.bread
    for i, tilt in enumerate(tilts, 1):
        [(odds, terms)], [(weights, _)] = tilt.x, tilt.w
        x.append(Scaled(1.0 * seen * (odds > 0), terms))
        w.append(Scaled(seen * odds * weights, terms))
        coef = tilt.bread @ ((w[-1].scale * model.values) @ terms)
        values = values - x[-1].scale * (terms @ coef)
        shared = tilt.bread @ cross(terms, w[-1].scale, fitted) @ model.bread
        rows[i][0], rows[i][i] = shared * -1.0, tilt.bread
    return Residuals("outcome", values, x, block(rows), w, model.noise**2)
