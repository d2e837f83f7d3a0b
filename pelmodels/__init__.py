"""Penalized empirical likelihood and exponential tilting for moment condition models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pelmodels._version import __version__
from pelmodels.exceptions import (
    ConcentrationWarning,
    ConvergenceWarning,
    ConvexHullWarning,
    FormulaError,
    IdentificationError,
    InferenceWarning,
    InputError,
    LoadError,
    PelmodelsError,
    PelmodelsWarning,
    RedundantMomentsWarning,
    SeparationWarning,
    SmallSampleWarning,
    SpecificationWarning,
    TooLargeError,
    UnsupportedError,
)
from pelmodels.models.dynamic import DynamicPanelModel
from pelmodels.models.glm import GeneralizedLinearModel
from pelmodels.models.iv import IVModel
from pelmodels.models.linear import LinearModel
from pelmodels.models.longitudinal import LongitudinalModel
from pelmodels.models.mean import MeanModel
from pelmodels.models.moment import MomentModel
from pelmodels.models.quantile import QuantileModel
from pelmodels.models.structural import StructuralModel
from pelmodels.penalties import MCP, SCAD, AdaptiveLasso, Lasso, Penalty
from pelmodels.reporting.comparison import compare
from pelmodels.reporting.tables import Summary
from pelmodels.results.dynamic import DynamicPanelResults
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.instruments import IVResults
from pelmodels.results.margins import MarginalEffects
from pelmodels.results.moment import MomentResults
from pelmodels.results.prediction import Prediction
from pelmodels.results.projected_results import ProjectedResults
from pelmodels.results.regions import ConfidenceRegion
from pelmodels.results.regression import RegressionResults
from pelmodels.results.saving import load

if TYPE_CHECKING:
    from pelmodels.semiparametric import (
        CaseControlModel,
        CaseControlResults,
        CurrentStatusModel,
        CurrentStatusResults,
        KernelModel,
        KernelResults,
        PartialSplineModel,
        PartialSplineResults,
        ProfileModel,
        ProfileResults,
        RequiredSteps,
        SparseSplineResults,
        kernel_nuisance_rate,
        required_steps,
        spline_nuisance_rate,
    )

__all__ = [
    "MCP",
    "SCAD",
    "AdaptiveLasso",
    "CaseControlModel",
    "CaseControlResults",
    "ConcentrationWarning",
    "ConfidenceRegion",
    "ConvergenceWarning",
    "ConvexHullWarning",
    "CurrentStatusModel",
    "CurrentStatusResults",
    "DynamicPanelModel",
    "DynamicPanelResults",
    "FormulaError",
    "GeneralizedLinearModel",
    "HypothesisTest",
    "IVModel",
    "IVResults",
    "IdentificationError",
    "InferenceWarning",
    "InputError",
    "KernelModel",
    "KernelResults",
    "Lasso",
    "LinearModel",
    "LoadError",
    "LongitudinalModel",
    "MarginalEffects",
    "MeanModel",
    "MomentModel",
    "MomentResults",
    "PartialSplineModel",
    "PartialSplineResults",
    "PelmodelsError",
    "PelmodelsWarning",
    "Penalty",
    "Prediction",
    "ProfileModel",
    "ProfileResults",
    "ProjectedResults",
    "QuantileModel",
    "RedundantMomentsWarning",
    "RegressionResults",
    "RequiredSteps",
    "SeparationWarning",
    "SmallSampleWarning",
    "SparseSplineResults",
    "SpecificationWarning",
    "StructuralModel",
    "Summary",
    "TooLargeError",
    "UnsupportedError",
    "__version__",
    "compare",
    "kernel_nuisance_rate",
    "load",
    "required_steps",
    "spline_nuisance_rate",
]


def __getattr__(name: str) -> Any:
    """Import the semiparametric models when they are first used."""
    if name not in __all__ and name != "semiparametric":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module("pelmodels.semiparametric")
    return module if name == "semiparametric" else getattr(module, name)


def __dir__() -> list[str]:
    return list(__all__)
