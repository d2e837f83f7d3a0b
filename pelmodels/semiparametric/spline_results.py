"""The module that saved files name for the results of `PartialSplineModel`."""

from pelmodels.semiparametric.partial_spline import PartialSplineResults, SparseSplineResults

__all__ = ["PartialSplineResults", "SparseSplineResults"]
