"""What the models with a linear index share: centring, the family, offsets and prediction."""

import copy
import math
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
from statsmodels.genmod import families

from pelmodels._types import (
    Array,
    ArrayLike,
    Column,
)
from pelmodels.exceptions import InputError, listing
from pelmodels.models.base import BaseMomentModel
from pelmodels.models.dependence import combined_weights
from pelmodels.moments.families import Family, Logistic
from pelmodels.moments.index import IndexMoments
from pelmodels.moments.problem import Coordinates, Problem, standardised
from pelmodels.reporting.tables import Facts
from pelmodels.results.absorbed import Absorbed
from pelmodels.results.moment import MomentResults
from pelmodels.results.regression import RegressionResults

# The columns span a constant if they fit it to within this.
_SPANS_CONSTANT = 1e-8


def _bounds(family: families.Family | None) -> tuple[float, float]:
    if isinstance(family, families.Binomial):
        return 0.0, 1.0
    return (-np.inf if isinstance(family, families.Gaussian) else 0.0), np.inf


R = TypeVar("R", bound=RegressionResults)


class RegressionModel(BaseMomentModel[R]):
    """A model whose mean is a function of x′θ."""

    _results_class: ClassVar[type[MomentResults]] = RegressionResults
    _schema: ClassVar[dict[str, str]] = {"family": "family"}
    family: families.Family | None = None
    offset: Array | None = None
    exposure: Array | None = None

    def _set_family(self, family: families.Family | None) -> None:
        """Take a statsmodels family, and check the response and the exposure against it."""
        family = families.Gaussian() if family is None else family
        if not isinstance(family, families.Family):
            raise InputError(
                "family must be a statsmodels family, such as sm.families.Poisson(); got "
                f"{family!r}."
            )
        self.family, y = copy.deepcopy(family), self.endog
        if isinstance(family, families.Binomial):
            # statsmodels' GLM leaves its own numbers of trials in a family that it has used.
            self.family.n = 1
        (lower, upper), name = _bounds(family), type(family).__name__
        positive = isinstance(family, families.Gamma | families.InverseGaussian)
        wrong = np.unique(y[(y < lower) | (y > upper) | (positive & (y == 0))])
        if wrong.size:
            allowed = (
                "above 0"
                if positive
                else "0 or 1, or a share between"
                if upper == 1
                else "at least 0"
            )
            raise InputError(
                f"The response {self.endog_names!r} must be {allowed} for the {name} family; "
                f"got {listing((f'{value:g}' for value in wrong), 4)}."
            )
        if y.min() == y.max() and y[0] in (lower, upper):
            raise InputError(
                f"The response {self.endog_names!r} is {y[0]:g} in every row; it must vary."
            )
        if self.exposure is not None:
            if not isinstance(family.link, families.links.Log):
                raise InputError(
                    f"exposure needs the log link; got {type(family.link).__name__}. With another, "
                    "divide the response by the exposure, and pass the exposure as weights=."
                )
            self._total_offset(None, self.exposure)

    def _quasi_family(self) -> Family | None:
        """Return the family for the solver, or None if the model is linear."""
        if self.family is None:
            return None
        gaussian = isinstance(self.family, families.Gaussian)
        if gaussian and isinstance(self.family.link, families.links.Identity):
            return None
        counts = isinstance(self.family, families.Binomial | families.Poisson)
        # Weighted shares and rates have a dispersion that depends on the unit of the weights.
        if counts and combined_weights(self._dataset) is not None:
            counts = not (self.endog % 1).any()
        # Other links subclass Logit.
        logit = type(self.family.link) is families.links.Logit
        kind = Logistic if logit and isinstance(self.family, families.Binomial) else Family
        family = kind(self.family, counts, _bounds(self.family))
        steep = isinstance(self.family, families.Tweedie) and self.family.var_power >= 2
        if steep and not self.endog.all():
            # A zero has an infinite deviance, beside which no term would seem to gain anything.
            poisson = families.Poisson(self.family.link, check_link=False)
            family.guide = Family(poisson, False, _bounds(poisson))
        return family

    def _total_offset(self, offset: Array | None, exposure: Array | None) -> Array | float:
        if exposure is not None and (exposure <= 0).any():
            raise InputError(f"exposure must be above 0; got {np.nanmin(exposure):g}.")
        return (0.0 if offset is None else offset) + (0.0 if exposure is None else np.log(exposure))

    def _swept(self, columns: Array) -> Array:
        """Return columns without any absorbed effects; zero where those span them."""
        return columns

    @cached_property
    def _swept_exog(self) -> Array:
        return self._swept(self.exog)

    @cached_property
    def _swept_response(self) -> Array:
        return self._swept(self.endog - self._total_offset(self.offset, self.exposure))

    def _index_parts(
        self, centre: bool
    ) -> tuple[Array, Array, Array | float, float, Array, Coordinates]:
        """Return y, the standardised design, the offset, the index's unit, a start and the map."""
        constant = self._const_idx if centre else None
        design, coordinates = standardised(self._swept_exog, constant, self._rows.row_weights)
        y, offset = self.endog, self._total_offset(self.offset, self.exposure)
        start = np.zeros(design.shape[1])
        if self._quasi_family() is None:
            y = self._swept_response
            if constant is not None:
                coordinates.offset[constant] = y.mean() / self.exog[0, constant]
                y = y - y.mean()
            return (
                y,
                design,
                0.0,
                float(y.std()) or float(np.abs(y).max()) or 1.0,
                start,
                coordinates,
            )
        assert self.family is not None
        link, mean = self.family.link, np.average(y, weights=self._rows.row_weights)
        if self._const_idx is not None:
            start[self._const_idx] = (link(mean) - np.mean(offset)) / design[0, self._const_idx]
        elif self._rows.effects is None and 2 * design.shape[1] < len(design):
            start = np.linalg.lstsq(design, link(np.full(len(y), mean)) - offset, rcond=None)[0]
        return y, design, offset, float(y.std() * abs(link.deriv(mean))) or 1.0, start, coordinates

    def _build(self, centre: bool) -> Problem:
        y, design, offset, unit, start, coordinates = self._index_parts(centre)
        owners = np.arange(design.shape[1])
        moments = IndexMoments(y, design, design, unit, offset, self._quasi_family(), owners)
        return Problem(moments, start, coordinates, coordinates, list(self._param_names))

    def _rsquared(self, params: Array) -> float:
        if self._quasi_family() is not None:
            return math.nan
        weights, y = self._rows.row_weights, self.endog
        centre = np.average(y, weights=weights) if self._spans_constant(params != 0) else 0.0
        total = np.average((y - centre) ** 2, weights=weights)
        left = np.average((self._swept_response - self._swept_exog @ params) ** 2, weights=weights)
        return float(1 - left / total) if total else math.nan

    def _spans_constant(self, used: Array) -> bool:
        """Whether the model has an intercept in effect, as all the dummies of a factor are."""
        if self.k_constant or self._rows.effects is not None:
            return True
        columns = standardised(self.exog[:, used], None, None)[0]
        fitted = columns @ np.linalg.lstsq(columns, np.ones(len(columns)), rcond=None)[0]
        return bool(np.abs(fitted - 1).max() < _SPANS_CONSTANT)

    def _facts(self) -> Facts:
        if (family := self.family) is None:
            return []
        return [("Family:", f"{type(family).__name__} ({type(family.link).__name__.lower()})")]

    def _index(
        self,
        params: ArrayLike,
        matrix: Array,
        exog: ArrayLike | None,
        offset: Column,
        exposure: Column,
        absorb: Column,
        absorbed: Absorbed | None,
    ) -> Array:
        """Return the linear index of a design matrix that was made from `exog`."""
        if absorb is not None and absorbed is None:
            raise InputError("absorb was given, but the model has no absorbed effects.")
        columns = {
            "offset": self._new_column("offset", offset, exog),
            "exposure": self._new_column("exposure", exposure, exog),
            "absorb": None if absorbed is None else self._new_labels("absorb", absorb, exog),
        }
        for name, value in columns.items():
            if value is None and name in self._array_names:
                raise InputError(
                    f"The model was fitted with {name}; pass {name}= for the new rows."
                )
            if value is not None and len(value) not in (1, len(matrix)):
                raise InputError(
                    f"{name} has {len(value)} values, but exog has {len(matrix)} rows."
                )
        index = matrix @ np.asarray(params, dtype=float)
        if absorbed is not None and columns["absorb"] is not None:
            index += absorbed.of_rows(columns["absorb"])
        return index + self._total_offset(columns["offset"], columns["exposure"])

    def predict(
        self,
        params: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        offset: Column = None,
        exposure: Column = None,
        absorb: Column = None,
    ) -> Array:
        """Return the mean of the response.

        Parameters
        ----------
        params : array_like
        exog : array_like, optional
            A design matrix; by default the model's own.
        offset, exposure, absorb : array_like, optional
            Needed for new rows if the model has them.

        Returns
        -------
        ndarray
        """
        matrix = self._new_exog(exog, transform=False)[0]
        absorbed = None
        if "absorb" in self._array_names:
            self._require_data("Finding the effects for these params")
            absorbed = self._absorbed(np.asarray(params, dtype=float))
        index = self._index(params, matrix, exog, offset, exposure, absorb, absorbed)
        return index if self.family is None else self.family.link.inverse(index)
