"""Other interfaces to the same fits: scikit-learn's, and that of R's PIMixture."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pimix.compat.pimixture import PIMix, PIMixture, PIMixture_predict

if TYPE_CHECKING:
    from pimix.compat.estimator import RiskRegression

__all__ = ["PIMix", "PIMixture", "PIMixture_predict", "RiskRegression"]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "RiskRegression":  # scikit-learn is an extra
            return import_module("pimix.compat.estimator").RiskRegression
        raise AttributeError(f"module 'pimix.compat' has no attribute {name!r}")
