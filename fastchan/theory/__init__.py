"""Closed forms and bounds."""

from fastchan.theory.bem_bound import bem_bound_db
from fastchan.theory.bem_error import BemError, bem_error, modelling_error_db, mse_by_inset_db

__all__ = [
    "BemError",
    "bem_bound_db",
    "bem_error",
    "modelling_error_db",
    "mse_by_inset_db",
]
