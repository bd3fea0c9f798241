"""
The released numbers that the changelog lists as corrected, with a module for each kind.

Each has ``unchanged(case, path, value)``, which gives the part of a snapshot's value
that its correction leaves alone. Other tests hold the new values.
"""

import importlib
import pkgutil


def unchanged(case, path, value):
    for module in pkgutil.iter_modules(__path__):
        correction = importlib.import_module(f"{__name__}.{module.name}")
        value = correction.unchanged(case, path, value)
    return value
