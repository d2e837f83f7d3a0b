"""k-step estimators of semiparametric models (Cheng 2013): the engine and four models."""

from pelmodels.semiparametric.case_control import CaseControlModel, CaseControlResults
from pelmodels.semiparametric.current_status import CurrentStatusModel, CurrentStatusResults
from pelmodels.semiparametric.engine.rates import (
    RequiredSteps,
    kernel_nuisance_rate,
    required_steps,
    spline_nuisance_rate,
)
from pelmodels.semiparametric.kernel import KernelModel, KernelResults
from pelmodels.semiparametric.model import ProfileModel
from pelmodels.semiparametric.partial_spline import (
    PartialSplineModel,
    PartialSplineResults,
    SparseSplineResults,
)
from pelmodels.semiparametric.results import ProfileResults

__all__ = [
    "CaseControlModel",
    "CaseControlResults",
    "CurrentStatusModel",
    "CurrentStatusResults",
    "KernelModel",
    "KernelResults",
    "PartialSplineModel",
    "PartialSplineResults",
    "ProfileModel",
    "ProfileResults",
    "RequiredSteps",
    "SparseSplineResults",
    "kernel_nuisance_rate",
    "required_steps",
    "spline_nuisance_rate",
]
