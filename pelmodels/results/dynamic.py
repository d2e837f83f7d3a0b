"""The results of a dynamic panel, with tests of serial correlation."""

import contextlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NoReturn

from pelmodels.exceptions import UnsupportedError, listing
from pelmodels.inference.calibration import ChiSquare
from pelmodels.inference.covariance import influence
from pelmodels.inference.units import partitions
from pelmodels.inputs import checks
from pelmodels.reporting.tables import Facts, Titled, format_number
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.regression import RegressionResults

__all__ = ["DynamicPanelResults"]

# The summary remarks on correlation of the second order below this p-value.
_CORRELATED = 0.05
# With instruments, the jackknife's degrees of freedom are about a first stage's F. Below this
# many, the summary calls them weak.
_WEAK = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class DynamicFit(MomentFit, kind="dynamic_fit"):
    """A fit whose data are gone, with its summary's tests of serial correlation."""

    serial_tests: dict[int, HypothesisTest] = field(default_factory=dict)


class DynamicPanelResults(RegressionResults):
    """`RegressionResults` with tests of serial correlation.

    `nobs` counts the differenced equations, or with system moments those in levels. Fitted values
    and residuals are in levels, and `effects` has each subject's mean residual. For `predict`, a
    formula takes its lags from among the new rows; with arrays, `absorb` gives their subjects, and
    in a second column their periods if the model has time effects.
    """

    def serial_test(self, order: int = 2) -> HypothesisTest:
        """Test that the differenced errors are uncorrelated with those some periods before.

        This is Arellano and Bond's test, which allows for the estimation of the parameters.
        Differencing makes the first order negative. A second order means that the errors
        themselves are correlated, and that the nearest lags are not valid instruments.

        Parameters
        ----------
        order : int

        Returns
        -------
        HypothesisTest
            The statistic has the sign of the correlation, and the p-value is two-sided.
        """
        order, record = checks.count("order", order), self._record
        if isinstance(record, DynamicFit) and order in record.serial_tests:
            return record.serial_tests[order]
        name = f"Arellano-Bond test of order {order}"
        self.model._require_data(f"The {name}")
        moments = self.model._serial_moments(self.params, order, record.on_rows)
        point, weights, context = moments.at(self.params), moments.weights, self._context
        if not (products := point.values.dense()[:, 0]).any():
            raise UnsupportedError(
                f"There are too few periods for the {name}: no subject has two differenced "
                f"equations {order} apart."
            )
        with self._numerics():
            if not (self.converged and context.identified.efficient.identified):
                raise UnsupportedError(f"The {name} needs a converged fit; see summary().")
            slopes = point.jacobian(weights)[0, self._support] @ context.matrix
            terms = products + influence(context.identified) @ slopes / weights
        units = partitions(moments)[0]
        sums, count = units.sums(weights, (terms - weights @ terms)[:, None]), units.counts.sum()
        variance = (units.counts @ sums**2).item() * count / (count - 1)
        statistic, df = float(weights @ products / math.sqrt(variance)), round(count) - 1
        return HypothesisTest(name, statistic, ChiSquare(1, 1.0, df).pvalue(statistic**2), df, "t")

    def get_margeff(self, *arguments: object, **options: object) -> NoReturn:
        """Refuse: a coefficient is the effect within its period, and the lags then carry it on."""
        raise UnsupportedError(
            "The coefficients are the effects within a period. For one in the long run, such as "
            "b / (1 - a) where a is the lag's coefficient, use conf_int_function()."
        )

    @cached_property
    def _serial_tests(self) -> dict[int, HypothesisTest]:
        """Those of the first two orders that there can be."""
        tests = {}
        for order in (1, 2):
            with contextlib.suppress(UnsupportedError):
                tests[order] = self.serial_test(order)
        return tests

    def _lasting_record(self) -> MomentFit:
        fields = vars(super()._lasting_record()).copy()
        fields["serial_tests"] = self._serial_tests
        return DynamicFit(**fields)

    def _notes(self) -> list[str]:
        test, notes = self._serial_tests.get(2), super()._notes()
        if test is not None and test.pvalue < _CORRELATED:
            notes.append(
                "The errors seem serially correlated, which would make the instruments invalid. "
                "The model may lack a lag of the response, or time effects."
            )
        if weak := [self._names[k] for k in self.model._layout.instrumented if self._df[k] < _WEAK]:
            notes.append(
                f"The instruments say little about {listing(weak)}, or few subjects carry them. "
                "Prefer likelihood-ratio intervals, which may be far from symmetric."
            )
        return notes

    def _model_facts(self) -> tuple[Facts, Facts]:
        model, rows = super()._model_facts()
        if len(self.model._dataset.names["groups"]) > 1:
            rows = [*rows, ("No. Subjects:", str(len(next(iter(self.effects.values())))))]
        return [fact for fact in model if fact[0] != "Absorbed:"], rows

    def _compared_facts(self) -> Facts:
        own = [(k.replace("Moments", "Equations"), v) for k, v in super()._compared_facts()]
        return own + [
            (f"AR({k}) p-value", f"{t.pvalue:.3f}") for k, t in self._serial_tests.items()
        ]

    def _extra_tables(self) -> list[Titled]:
        rows = [
            [f"order {order}", format_number(test.statistic, 3), f"{test.pvalue:.3f}"]
            for order, test in self._serial_tests.items()
        ]
        table = ("Serial correlation of the differenced errors", [["", "t", "P>|t|"], *rows])
        return [table] * bool(rows) + super()._extra_tables()
