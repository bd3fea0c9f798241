"""Example data."""

from miwols.datasets._nhefs import load_nhefs

__all__ = ["load_nhefs"]
