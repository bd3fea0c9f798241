"""Example data: one real study and one synthetic cohort."""

from miwols.datasets._kidney import make_kidney_cohort
from miwols.datasets._nhefs import load_nhefs

__all__ = ["load_nhefs", "make_kidney_cohort"]
