"""The record of the projected inference on some parameters."""

from dataclasses import dataclass, replace

import numpy as np

from pelmodels._types import Array, InferenceOptions
from pelmodels.results.record import Estimates

_ROWS = ("params", "cov_root", "positions", "ends", "statistics", "pvalues", "taus", "scales")


@dataclass(frozen=True, kw_only=True, eq=False)
class ProjectedFit(Estimates, kind="projected_fit"):
    """Each parameter's own projection; a row is NaN where there is none.

    Attributes
    ----------
    positions : ndarray
        The places of `params` among the model's parameters.
    ends : ndarray
        The intervals at the level 1 − `alpha`.
    statistics, pvalues : ndarray
        The likelihood-ratio tests of zero.
    taus, scales : ndarray
        The τ of each projection, and the factor of its F law.
    options : dict
        As the user gave them.
    """

    positions: Array
    alpha: float
    ends: Array
    statistics: Array
    pvalues: Array
    taus: Array
    scales: Array
    options: InferenceOptions

    def on(self, positions: Array) -> "ProjectedFit | None":
        """Return the record of some of the model's parameters, if it has them all."""
        if not np.isin(positions, self.positions).all():
            return None
        rows = np.array([self.positions.tolist().index(k) for k in positions], dtype=int)
        freedom = self.freedom
        if freedom is not None:
            freedom = replace(freedom, by_parameter=freedom.by_parameter[:, rows])
        taken = {name: getattr(self, name)[rows] for name in _ROWS}
        return replace(self, support=np.arange(len(rows)), freedom=freedom, **taken)
