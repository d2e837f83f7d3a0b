"""Errors and warnings.

Each warning also derives from the nearest one in statsmodels, so existing filters apply.
"""

import sys
import warnings
from collections.abc import Iterable

from statsmodels.tools import sm_exceptions as sm

__all__ = [
    "ConcentrationWarning",
    "ConvergenceWarning",
    "ConvexHullWarning",
    "FormulaError",
    "IdentificationError",
    "InferenceWarning",
    "InputError",
    "LoadError",
    "PelmodelsError",
    "PelmodelsWarning",
    "RedundantMomentsWarning",
    "SeparationWarning",
    "SmallSampleWarning",
    "SpecificationWarning",
    "TooLargeError",
    "UnsupportedError",
]


class PelmodelsError(Exception):
    """Base of every error that pelmodels raises on purpose."""


class InputError(PelmodelsError, ValueError):
    """The data or an argument cannot be used."""


class FormulaError(InputError):
    """A formula cannot be parsed or evaluated."""


class IdentificationError(InputError):
    """The data do not determine some parameter."""


class TooLargeError(InputError):
    """The request is past a size limit."""


class UnsupportedError(PelmodelsError, ValueError):
    """This fit cannot give what was asked; the message says what to call instead."""


class LoadError(PelmodelsError, ValueError):
    """A saved file is damaged, foreign, or from a newer release."""


class PelmodelsWarning(sm.ModelWarning):
    """Base of every warning that pelmodels issues."""


class ConvergenceWarning(PelmodelsWarning, sm.ConvergenceWarning):
    """An iteration stopped before its optimality conditions held."""


class ConvexHullWarning(ConvergenceWarning):
    """No reweighting of the rows satisfies the moment conditions."""


class ConcentrationWarning(PelmodelsWarning, sm.EstimationWarning):
    """A few rows carry the implied probabilities."""


class RedundantMomentsWarning(PelmodelsWarning, sm.CollinearityWarning):
    """Moments that are linear combinations of others were dropped."""


class SeparationWarning(ConvergenceWarning, sm.PerfectSeparationWarning):
    """The regressors predict some responses perfectly, so an estimate is infinite."""


class SpecificationWarning(PelmodelsWarning, sm.SpecificationWarning):
    """The model as written is probably not the one intended."""


class InferenceWarning(PelmodelsWarning, sm.EstimationWarning):
    """An interval or a test is missing or less reliable than its level says."""


class SmallSampleWarning(InferenceWarning):
    """The sample is too small, or too uneven, for an asymptotic interval or test."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first line outside the package."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("pelmodels", "statsmodels", "functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
