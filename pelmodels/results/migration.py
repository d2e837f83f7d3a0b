"""From format 1, which held the attributes of a results object, to today's records."""

from typing import Any

from pelmodels.results.moment_record import Charge, MomentFit, Selection

_SAME = (
    "params nobs converged method adjusted cov_type bandwidth n_iter statistic lagrange "
    "moment_names dropped_moments n_independent effective_nobs _support _cov_root _centred "
    "_refitted _candidates _used_moments _probabilities _unit_labels"
)


def moment_fit(old: dict[str, Any]) -> MomentFit:
    """Return the record of a moment condition fit."""

    def charge(penalty: str, level: str, prefix: str) -> Charge:
        scales, factors = old[f"{prefix}_scales"], old[f"{prefix}_factors"]
        return Charge(penalty=old[penalty], level=old[level], scales=scales, factors=factors)

    selection = old["penalty"] and Selection(
        on_params=charge("penalty", "alpha", "_penalty"),
        on_moments=old["moment_penalty"] and charge("moment_penalty", "moment_alpha", "_moment"),
        weights=old["_penalty_weights"],
        criterion=old["criterion"],
        path=old["path"],
        path_columns=old["_path_columns"],
        path_values=old["_path_values"],
    )
    return MomentFit(
        **{name.lstrip("_"): old[name] for name in _SAME.split()},
        notes=tuple(old["_problems"]),
        selection=selection,
        rsquared=old.get("rsquared", float("nan")),
        kept_test=old.get("_kept_test"),
    )
