"""The projected inference of a fit: on its named effects, and as the last table of its summary."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from pelmodels._types import Array, InferenceOptions, Intervals, Names
from pelmodels.exceptions import InferenceWarning, InputError, listing, warn
from pelmodels.inference.calibration import t_cutoff
from pelmodels.inference.nuisance import fits_all
from pelmodels.reporting import summary
from pelmodels.reporting.tables import Summary, Titled, coefficient_rows
from pelmodels.results.base import wrapped
from pelmodels.results.intervals import IntervalResults
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.projected import correlation_root, doubts
from pelmodels.results.projected_record import ProjectedFit
from pelmodels.results.projected_results import Effects, ProjectedResults
from pelmodels.results.record import SavedFreedom
from pelmodels.results.subspace import warn_of

_ALPHA = 0.05
# A summary projects unasked up to this many multiplications, which take a few seconds. Each row
# costs about this many passes over the data, and its program as much as a large pass.
_SUMMARY_WORK, _PASSES, _PROGRAM_WORK = 4e9, 30, 4e7
# The levels, for a whole table, at which its two estimates of a term disagree.
_MUCH, _CHANCE = 0.01, 0.05
_TITLE = "Projected inference, which allows for selection"


class NamedResults(IntervalResults):
    """The methods of `MomentResults` that report by projection."""

    @property
    def targets(self) -> list[str]:
        """The names of the effects of interest, as given to `fit_regularized`."""
        return [self._names[k] for k in self._record.targets]

    def projected(
        self, names: Names | Array | None = None, **options: Unpack[InferenceOptions]
    ) -> ProjectedResults:
        """Return results for some parameters that allow for the selection of the others.

        Parameters
        ----------
        names : list of str or int, optional
            By default the targets, or else the selected parameters.
        **options
            As for `conf_int` with `method="projected"`.

        Returns
        -------
        ProjectedResults
            `summary_col`, Stargazer, maketables and `compare` take it, and it can be saved.

        Examples
        --------
        >>> import pelmodels as pm
        >>> from statsmodels.datasets import stackloss
        >>> model = pm.LinearModel.from_formula("STACKLOSS ~ .", stackloss.load_pandas().data)
        >>> model.fit_regularized(targets=["AIRFLOW"]).projected().params.round(2).to_dict()
        {'AIRFLOW': 0.72}
        """
        return wrapped(self._effects(names, _ALPHA, options))

    def _effects(
        self, names: Names | Array | None, alpha: float, options: InferenceOptions
    ) -> ProjectedResults:
        wanted = (
            (self._record.targets or self._support) if names is None else self._positions(names)
        )
        positions = np.array(list(dict.fromkeys(wanted)), dtype=int)
        if positions.size == 0:
            raise InputError("There is no parameter to project; give one or more in names.")
        return ProjectedResults(
            Effects(self, positions), self._projection(positions, alpha, options)
        )

    @cached_property
    def _known_projections(self) -> list[ProjectedFit]:
        kept = self._record.kept_projection
        return [] if kept is None else [kept]

    def _projection(
        self, positions: Array, alpha: float, options: InferenceOptions, quiet: bool = False
    ) -> ProjectedFit:
        """Return the record of some parameters, and unless `quiet` warn of what its notes say."""
        known = (own.on(positions) for own in self._known_projections if own.alpha == alpha)
        record = None if options else next(filter(None, known), None)
        if record is None:
            record = self._project(positions, alpha, options)
            if not options and not record.notes:
                self._known_projections.append(record)
        warn_of([] if quiet else record.notes)
        return record

    def _project(self, positions: Array, alpha: float, options: InferenceOptions) -> ProjectedFit:
        with self._numerics():
            lines = self._likelihood("projected", options).projections.lines(positions, alpha)
        cells = [
            (k.estimate, k.error, k.statistic, k.pvalue, k.tau, k.scale, k.df, k.lower, k.upper)
            for k in lines
        ]
        params, errors, statistics, pvalues, taus, scales, df, *ends = np.transpose(cells)
        freedom = None
        if np.isfinite(df).any():
            units = np.nanmax(df, keepdims=True) + 1
            freedom = SavedFreedom(by_parameter=df[None], effective_units=units)
        return ProjectedFit(
            params=params,
            support=np.arange(len(lines)),
            cov_root=errors[:, None] * correlation_root([k.influence for k in lines]),
            nobs=self.nobs,
            converged=True,
            notes=tuple(doubts(lines, [self._names[k] for k in positions])),
            freedom=freedom,
            positions=positions,
            alpha=alpha,
            ends=np.transpose(ends),
            statistics=statistics,
            pvalues=pvalues,
            taus=taus,
            scales=scales,
            options=options,
        )

    def _default_intervals(self) -> Intervals:
        return "projected" if self._record.targets else self._context.default_intervals

    def _reports_targets(self, intervals: str | None) -> bool:
        """Whether a summary that asks for these intervals is that of the targets."""
        kind = "projected" if intervals is None else str(intervals).lower()
        return bool(self._record.targets) and self.converged and kind == "projected"

    def _summarize(
        self, frame: pd.DataFrame, layout: summary.Layout, notes: list[str], last: list[Titled]
    ) -> Summary:
        raise NotImplementedError

    def _projected_summary(
        self, record: ProjectedFit, frame: pd.DataFrame, layout: summary.Layout
    ) -> Summary:
        notes = [*(message for _, message in self._caveats()), *record.notes]
        if others := len(self.params) - len(frame):
            kept = [self._names[k] for k in np.setdiff1d(self._support, record.positions)]
            notes.append(
                f"All other parameters are adjusted for. Of those {others}, the fit selected "
                f"{listing(kept) or 'none'}."
            )
        return self._summarize(frame, layout, notes, [])

    def _affordable(self, count: int) -> bool:
        """Whether so many projections take no more than a few seconds."""
        moments, rows = self._context.moments, self.model._dataset.nobs
        fitted = moments.k_params if fits_all(moments, rows) else 2 * len(self._support)
        each = rows * (fitted**2 + _PASSES * moments.k_moments) + _PROGRAM_WORK
        if not moments.traits.cheap_jacobian:
            each += _PASSES * rows * moments.k_moments * fitted
        return count * each <= _SUMMARY_WORK

    def _unasked(self, positions: Array, alpha: float) -> ProjectedFit | str:
        """Return the projection that a summary adds, or why it has none."""
        try:
            if self._has_data and not self._affordable(len(positions)):
                return "it would take long. Call projected() for it, or pass fewer names"
            return self._projection(positions, alpha, {}, quiet=True)
        # Whatever a user's function raises away from the estimate, the rest of a summary stands.
        except Exception as error:
            return str(error).rstrip(".") or type(error).__name__

    @property
    def _tuned(self) -> bool:
        selection, searched = self._record.selection, self._record.doubt is not None
        return self.converged and selection is not None and (searched or len(selection.path) > 1)

    def _last_table(
        self, positions: Array, alpha: float, eform: bool = False
    ) -> tuple[list[Titled], list[str]]:
        """Return the table that allows for selection, if the fit was tuned, and its notes."""
        if not (self._tuned and positions.size):
            return [], []
        positions = np.array(list(dict.fromkeys(positions)))
        if isinstance(record := self._unasked(positions, alpha), str):
            return [], [f"No table allows for selection: {record}."]
        effects = ProjectedResults(Effects(self, positions), record)
        frame = effects.summary_frame(alpha, eform=eform)
        notes = [
            f"The last table holds for one coefficient at a time. {frame.attrs['law']}".strip()
        ]
        if names := self._disagreeing(effects, positions):
            notes.append(
                f"The estimates of {listing(names)} are far from those that allow for selection, "
                "so dropped terms or shrinkage bias them. Report the last table, or name the "
                "effects of interest in fit_regularized(targets=...)."
            )
            warn(notes[-1], InferenceWarning)
        return [(_TITLE, coefficient_rows(frame))], [*notes, *record.notes]

    def _disagreeing(self, effects: ProjectedResults, positions: Array) -> list[str]:
        """Return the selected terms whose two estimates differ by much, and not by chance.

        Much is by the printed error. If the selection is right its estimate is the more precise, so
        chance gives the difference the variance of Hausman's test.
        """
        compared = np.isin(positions, self._support) & (positions != self.model._const_idx)
        count, errors = max(compared.sum(), 1), self.bse[positions]
        spread = np.sqrt(np.fmax(effects.bse**2 - errors**2, 0))
        much = t_cutoff(_MUCH / count, effects._df) * errors
        chance = t_cutoff(_CHANCE / count, effects._df) * spread
        far = compared & (np.abs(self.params[positions] - effects.params) > np.fmax(much, chance))
        return [self._names[k] for k in positions[far]]

    def _lasting_record(self) -> MomentFit:
        record = super()._lasting_record()
        if record.targets and self.converged:
            kept = self._projection(np.array(record.targets), _ALPHA, {}, quiet=True)
            return replace(record, kept_projection=kept)
        found = self._unasked(self._shown(), _ALPHA) if self._tuned else ""
        return record if isinstance(found, str) else replace(record, kept_projection=found)
