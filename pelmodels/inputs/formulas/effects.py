"""The effects after the `|` of a formula."""

import pandas as pd

from pelmodels.exceptions import FormulaError
from pelmodels.inputs.columns import Sources
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.syntax import Summand


def effect_sources(summands: list[Summand], frame: pd.DataFrame) -> Sources:
    """Return the columns of each effect in `firm + C(year) + region:year + region^year`."""
    dotted = {str(name) for name in frame.columns if "." in str(name)}
    found: dict[frozenset[str | None], list] = {}
    for signs, text in summands:
        if text in ("0", "1"):
            continue
        text = syntax.quote_dotted(text, dotted)
        cuts = [t.start for t in syntax.tokens(text) if t.text in (":", "^") and not t.depth]
        spans = zip([-1, *cuts], [*cuts, len(text)], strict=True)
        names = [_name(text[start + 1 : stop].strip()) for start, stop in spans]
        if "-" in signs or None in names:
            slopes = " Slopes by group, as in fixest's firm[x], are C(firm):x before it."
            raise FormulaError(
                f"After '|' come names of columns, added or crossed as in 'firm + region:year'; "
                f"got {text!r}. Make it a column of data.{slopes if '[' in text else ''}"
            )
        found.setdefault(frozenset(names), list(dict.fromkeys(names)))
    return list(found.values())


def _name(text: str) -> str | None:
    coded = text.startswith("C(") and text.endswith(")")
    return syntax.sole_variable(text[2:-1].strip() if coded else text)


def refuse_measurements(columns: list[pd.Series]) -> None:
    """Refuse a continuous variable after '|', where R's ivreg has the instruments."""
    for column in columns:
        fractions = column.dtype.kind == "f" and (column.dropna() % 1 != 0).any()
        if fractions and 2 * column.nunique() > column.count():
            raise FormulaError(
                f"{column.name!r} after '|' would be absorbed as an effect, but it has "
                f"{column.nunique():,} different fractional values. Instruments go in a bracket, "
                "in IVModel: 'y ~ w + [d ~ z]'."
            )
