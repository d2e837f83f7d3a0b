"""The module that pickles name for `RequiredSteps`."""

from pelmodels.semiparametric.engine.rates import RequiredSteps

__all__ = ["RequiredSteps"]
