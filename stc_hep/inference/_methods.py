"""The choice between asymptotic formulas and toys."""

from typing import TypeAlias

from stc_hep.common import InputError
from stc_hep.inference.asymptotics import Asymptotic
from stc_hep.inference.toys import Toys

Method: TypeAlias = Asymptotic | Toys


def resolve_method(method: Method | None) -> Method:
    """Check a ``method=`` argument and return it, or `Asymptotic` if it is None."""
    if method is not None and not isinstance(method, Asymptotic | Toys):
        raise InputError(f"method must be stc_hep.Asymptotic() or stc_hep.Toys(n), not {method!r}.")
    return method or Asymptotic()
