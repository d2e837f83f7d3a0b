"""The records of fits saved in format 1, which held the attributes of the results."""

from typing import Any

from pelmodels.semiparametric.engine.record import ProfileFit, SparseFit
from pelmodels.semiparametric.profiles.base import Curve
from pelmodels.semiparametric.profiles.hazard import HazardCurve
from pelmodels.semiparametric.profiles.kernel import LogMeanCurve, VarianceCurve
from pelmodels.semiparametric.profiles.mixture import MixtureCurve
from pelmodels.semiparametric.profiles.partial_spline import SplineCurve

_KEPT = (
    "params support cov_root nobs converged point frame required_steps rates construction distance"
)
_KEPT_IF_SPARSE = "penalty alpha criterion units"


def record_of_format_1(attributes: dict[str, Any]) -> ProfileFit:
    old = {name.lstrip("_"): value for name, value in attributes.items()}
    fields: dict[str, Any] = {name: old[name] for name in _KEPT.split()}
    fields |= {
        "notes": tuple(old["notes"]),
        "iterates": old["iterates"].to_numpy(),
        "values": old["history"]["llf"].to_numpy(),
        "lengths": old["history"]["step_length"].to_numpy(),
        "start": old.get("start", "given"),
        "curve": _curve(old["table"], old) if "table" in old else None,
    }
    if "path" not in old:
        return ProfileFit(**fields)
    fields |= {name: old[name] for name in _KEPT_IF_SPARSE.split()}
    path, path_params = _columns(old["path"]), old["path_params"].to_numpy()
    return SparseFit(**fields, path=path, path_params=path_params, thresholds=old["weights"])


def _curve(table: dict[str, Any], old: dict[str, Any]) -> Curve:
    if "masses" in table:
        return MixtureCurve(**table | {"error": _columns(table["error"])})
    if "lines" in table:
        unselected = len(old["params"]) - len(old["support"])
        return SplineCurve(**table, df_resid=old["df_resid"] - unselected)
    if "levels" in table:
        return HazardCurve(**table)
    return LogMeanCurve(**table) if "offset" in table else VarianceCurve(**table)


def _columns(frame: Any) -> Any:
    return {name: column.to_numpy() for name, column in frame.items()}
