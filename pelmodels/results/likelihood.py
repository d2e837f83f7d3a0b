"""Likelihood-ratio inference in the user's parameters: by Wilks' theorem, or by projection."""

import math
from functools import cached_property, partial

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import UnsupportedError, listing
from pelmodels.inference.calibration import Rescaled
from pelmodels.inference.dantzig import Failure
from pelmodels.inference.jackknife import Jackknife
from pelmodels.reporting.plots import Curve
from pelmodels.results.checked import CheckedResults
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.options import Options
from pelmodels.results.projected import Projections, doubts
from pelmodels.results.subspace import REASONS, Line, Subspace, interval_line, warn_of

_NO_WILKS = (
    "Wilks' theorem does not hold when the moments are penalized, as they are with more moments "
    'than the rows support. Use method="projected", or refit(moments="own").'
)


class Likelihood:
    """The likelihood-ratio inference of one results object, under one set of options."""

    def __init__(self, results: CheckedResults, options: Options) -> None:
        self.results, self.options, self.context = results, options, results._context
        self.names = results._names
        if not results.converged:
            raise UnsupportedError(
                "Likelihood-ratio inference needs a converged fit; summary() says what went wrong."
            )
        on_rows = self.context.moments.traits.clusterings
        if on_rows and options.method == "wilks" and options.calibration != "jackknife":
            raise UnsupportedError(
                f'calibration="{options.calibration}" takes the rows to be independent. With '
                'two-way clusters, or as many moments as clusters, use calibration="jackknife".'
            )
        results._warn_of_caveats()

    def check_level(self, asked: Array, joint: bool = False) -> None:
        """Check the law for some positions, or rows of contrasts: warn of χ², or refuse."""
        if self.options.method == "wilks" and self.options.calibration == "chi2":
            self.results._check_asymptotic(asked, joint)
        involved = asked if asked.ndim == 1 else np.flatnonzero(asked.any(axis=0))
        if (lacking := np.intersect1d(involved, self._uncalibrated)).size:
            raise UnsupportedError(
                f"The jackknife has no standard error for {listing(self.names[k] for k in lacking)}"
                ", and so no test or interval; see summary()."
            )

    @cached_property
    def _uncalibrated(self) -> Array:
        """The selected parameters for which the jackknife cannot calibrate a Wilks statistic."""
        support = self.context.support
        if self.options.method != "wilks" or self._jackknife is None:
            return support[:0]
        return support[np.isnan(self._jackknife.root).any(axis=1)]

    @cached_property
    def _jackknife(self) -> Jackknife | None:
        if self.options.calibration != "jackknife":
            return None
        results = self.results
        record = results._record if results._use_t else results._counterpart
        if record is None or record.freedom is None:
            raise UnsupportedError("The jackknife needs a fit with standard errors; see summary().")
        return Jackknife(root=record.cov_root, freedom=record.freedom)

    def root(self, positions: Array) -> Array:
        """Return a root of the covariance of the estimates that the intervals are built around."""
        if self.options.method == "projected":
            return self.projections.root(positions)
        return self.results._parameter_root(positions)

    @cached_property
    def projections(self) -> Projections:
        return Projections.of(self.context, self.results._record, self.options)

    def subspace(self, positions: Array) -> Subspace:
        """Return a subspace that holds some parameters."""
        context = self.context
        if self.options.method == "wilks":
            fit = context.likelihood(_NO_WILKS)
            self.results._require_selected(self.results._unit_rows(positions), "Wilks inference")
            return Subspace(
                fit, context.support, context.constant, context.matrix, jackknife=self._jackknife
            )
        equations = len(positions) * self.options.projection.n_equations
        if 2 * equations > context.moments.nobs:
            raise UnsupportedError(
                f"{equations} projected equations are too many for {context.moments.nobs} rows; at "
                "most half as many can be used jointly. Take fewer parameters at a time."
            )
        space = self.projections.subspace(positions)
        names = listing(self.names[k] for k in positions)
        if isinstance(space, Failure):
            raise UnsupportedError(space.reason.replace("{names}", names) + ".")
        assert space.projected is not None
        warn_of([self.projections.doubt(space.projected).replace("{names}", names)])
        return space

    def lines(self, positions: Array, alpha: float, tests: bool) -> list[Line]:
        """Return an interval, and if asked a test of zero, for each parameter."""
        runner, doubt = self.options.resampling.runner, ""
        by_position: dict[int, Line]
        if self.options.method == "projected":
            seed = self.options.resampling.seeds()[0]
            task = partial(self.projections.line, alpha, tests)
            found = runner.map(task, [(k, seed) for k in positions.tolist()], "coefficients")
            by_position = dict(zip(positions.tolist(), found, strict=True))
        else:
            self.context.likelihood(_NO_WILKS)
            selected = np.intersect1d(positions, self.context.support)
            selected = np.setdiff1d(selected, self._uncalibrated).tolist()
            by_position = {}
            if selected:
                space = self.subspace(np.array(selected))
                self.check_level(np.array(selected))
                rows = [space.coordinate(k).evaluate(space.fit.theta)[1][None] for k in selected]
                references, doubt = space.references(rows, self.options)
                jobs = [(space, k, law) for k, law in zip(selected, references, strict=True)]
                lines = runner.map(partial(interval_line, alpha, tests), jobs, "coefficients")
                by_position = dict(zip(selected, lines, strict=True))
        warn_of([doubt, *doubts([*by_position.values()], [self.names[k] for k in by_position])])
        return [by_position.get(k, Line()) for k in positions.tolist()]

    def test(self, matrix: Array, values: Array) -> HypothesisTest:
        """Return the test of R θ = q."""
        space = self.subspace(np.flatnonzero(matrix.any(axis=0)))
        constraints = space.constraints(matrix, values)
        self.check_level(matrix, joint=True)
        statistic, flag, solution = space.statistic(constraints)
        (law,), doubt = space.references([constraints[0]], self.options)
        warn_of([doubt, f"In this test, {REASONS[flag]}." if flag in ("open", "lower") else ""])
        probabilities = None
        if solution.state.feasible:
            probabilities = solution.state.probabilities[: space.fit.moments.nobs]
            probabilities = probabilities / probabilities.sum()
        notes = [REASONS[flag]] if flag else []
        if isinstance(law, Rescaled) and statistic > law.trusted:
            notes.append(f"the p-value continues the profile as a parabola from {law.trusted:.3g}")
        notes += [] if space.projected is None else [f"tau = {space.projected.tau:.3g}"]
        return HypothesisTest(
            "Likelihood-ratio test"
            if space.projected is None
            else "Projected likelihood-ratio test",
            statistic,
            space.pvalue(constraints, statistic, law),
            len(constraints[1]),
            self.options.calibration,
            "; ".join(notes),
            implied_probs=probabilities,
        )

    def curve(self, position: int, alpha: float) -> Curve:
        """Return the statistic of one parameter, to a little beyond the ends of its interval."""
        space = self.subspace(np.array([position]))
        function, curve = space.coordinate(position), space.profile
        centre, row = function.evaluate(space.fit.theta)
        (law,), _ = space.references([row[None]], self.options)
        self.check_level(np.array([position]))
        cutoff, error = law.cutoff(alpha), curve.error(row)
        ends, trusted = space.interval(function, law, alpha), math.inf
        if isinstance(law, Rescaled):
            error, trusted = math.sqrt(row @ curve.covariance @ row), law.trusted
        values, statistics = [centre], [0.0]
        for side, end in zip((-1, 1), ends, strict=True):
            reach, state = (
                1.35 * abs(end - centre) if math.isfinite(end) else 8 * error,
                space.fit.state,
            )
            knot = abs(curve.end(function, side, trusted) - centre)
            for value in centre + side * np.linspace(0, reach, 25)[1:]:
                values.append(value)
                if abs(value - centre) > knot:
                    statistics.append(trusted * ((value - centre) / knot) ** 2)
                    continue
                solution = curve.pinned(function, value, state)
                state = solution.state if solution.converged else state
                statistics.append(max(curve.rise(solution), 0) if solution.converged else np.nan)
        order = np.argsort(values)
        grid = np.array(values)[order]
        wald = ((grid - centre) / error) ** 2
        return Curve(grid, np.array(statistics)[order], wald, cutoff, ends)
