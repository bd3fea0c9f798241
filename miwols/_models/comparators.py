"""The two other doubly robust estimators."""

from miwols._models.base import CausalModel


class GEstimationModel(CausalModel):
    r"""
    G-estimation of the blip, with partly missing confounders.

    This constructor and `from_formula` take the arguments of `MIWOLSModel`, less
    ``weighting``.

    Notes
    -----
    With :math:`B` the treatment-free design and :math:`P` the blip design, the
    estimate solves

    .. math:: \sum_i \begin{pmatrix} B_i \\ (z_i - \hat p_i) P_i \end{pmatrix}
              (y_i - B_i^\top \beta - z_i P_i^\top \psi) = 0.
    """

    _method = "gest"


class AIPWModel(CausalModel):
    r"""
    Augmented inverse probability weighting, with partly missing confounders.

    This constructor and `from_formula` take the arguments of `MIWOLSModel`, less
    ``weighting``. The results' ``params`` hold one number, the average effect.
    ``blip`` lists the terms that interact with the treatment in the outcome model.

    Notes
    -----
    With :math:`m_1` and :math:`m_0` from the unweighted outcome model, the
    estimate is the mean of

    .. math:: m_1 - m_0 + \frac{z (y - m_1)}{\hat p}
              - \frac{(1 - z)(y - m_0)}{1 - \hat p}.
    """

    _method = "aipw"
