"""The regressors and the instruments of `y ~ w + [d ~ z]`."""

import numpy as np

from pelmodels.exceptions import FormulaError, SpecificationWarning, listing, warn
from pelmodels.inputs.columns import Sources
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.factors import Factor, Term, identity, label, variables_of
from pelmodels.inputs.formulas.gaps import needs_other_rows
from pelmodels.inputs.formulas.probe import Probe
from pelmodels.inputs.formulas.terms import Parts, column_term


def merged(parts: Parts) -> Parts:
    """Return the parts with the exogenous terms among both the regressors and the instruments."""
    if "endogenous" not in parts:
        return parts
    exogenous, endogenous, instruments = parts["exog"], parts["endogenous"], parts["instrument"]
    if not endogenous or not instruments:
        raise FormulaError("The bracket needs a regressor and an instrument, as in '[d ~ z]'.")
    outside = set(map(identity, exogenous))
    if both := [label(term) for term in endogenous if identity(term) in outside]:
        raise FormulaError(
            f"{listing(both)} stands both inside the bracket, as endogenous, and outside it, as "
            "exogenous. Keep one of the two; w*d outside it stands for w + d + w:d."
        )
    given = set(map(identity, instruments))
    if own := [label(term) for term in endogenous if identity(term) in given]:
        warn(
            f"{listing(own)} is its own instrument, so it is treated as exogenous.",
            SpecificationWarning,
        )
    excluded = [term for term in instruments if identity(term) not in outside]
    return {
        "endog": parts["endog"],
        "exog": exogenous + endogenous,
        "instrument": exogenous + excluded,
    }


def warn_of_endogenous_parts(parts: Parts, probe: Probe, effects: Sources) -> None:
    """Warn of instruments and exogenous terms that are made of an endogenous variable."""
    if "endogenous" not in parts:
        return
    given = set(map(identity, parts["instrument"]))
    alternate = np.arange(len(probe.frame)) % 2 == 0

    def current(factor: Factor) -> set[str]:
        """The columns that the factor reads in its own row. A lag of d may well be exogenous."""
        names = {name for name in factor.variables if name in probe.frame.columns}
        if factor.column is None:
            half = probe.on(probe.frame.loc[alternate, list(names)])
            return set() if needs_other_rows(factor, probe, half, alternate) else names
        return names

    alone = [t[0] for t in parts["endogenous"] if len(t) == 1 and identity(t) not in given]
    endogenous = {name for names in map(current, alone) if len(names) == 1 for name in names}

    def tainted(factor: Factor) -> bool:
        return not endogenous.isdisjoint(factor.variables) and bool(endogenous & current(factor))

    inside = endogenous | {term[0].column for term in parts["endog"] if len(term) == 1}
    for term in parts["instrument"]:
        suspects = (factor for factor in term if inside.intersection(factor.variables))
        if made_of := {name for factor in suspects for name in current(factor) if name in inside}:
            warn(
                f"The instrument {label(term)} is made of {listing(sorted(made_of))}, and so is "
                "correlated with the error. Leave it out.",
                SpecificationWarning,
            )
    if not (found := [term for term in parts["exog"] if any(map(tainted, term))]):
        return
    added = []
    for term in found:
        rest = tuple(factor for factor in term if not tainted(factor))
        for name in sorted({n for f in term if tainted(f) for n in current(f)} - endogenous):
            rest += column_term(name, name)
        added += [_instrument_for(rest, own, probe) for own in parts["instrument"]]
    kept = [_code(term) for term in parts["exog"] if term and term not in found]
    left = " + ".join(map(_code, parts["endogenous"] + found))
    right = " + ".join(dict.fromkeys([*map(_code, parts["instrument"]), *filter(None, added)]))
    regressors = [*([] if () in parts["exog"] else ["0"]), *kept, f"[{left} ~ {right}]"]
    formula = f"{' + '.join(map(_code, parts['endog']))} ~ {' + '.join(regressors)}"
    if effects:
        formula += " | " + " + ".join(":".join(syntax.quote(str(n)) for n in e) for e in effects)
    warn(
        f"{listing(map(label, found))} is made of the endogenous "
        f"{listing(sorted(endogenous.intersection(variables_of(found))))}, so it is endogenous "
        "too, but outside the bracket it serves as its own instrument. Move it inside, with "
        f"instruments for it{'' if len(formula) > 500 else f', as in {formula!r}'}.",
        SpecificationWarning,
    )


def _code(term: Term) -> str:
    return ":".join(factor.code for factor in term)


def _instrument_for(rest: Term, instrument: Term, probe: Probe) -> str | None:
    """Return z:w for d:w or I(d * w), and for a function of d alone z², if that is new."""
    if rest:
        return _code(instrument + rest)
    name = instrument[0].column if len(instrument) == 1 else None
    if name not in probe.frame.columns or probe.frame[name].dtype.kind not in "iuf":
        return None
    return f"I({instrument[0].code}**2)" if probe.frame[name].nunique() > 2 else None
