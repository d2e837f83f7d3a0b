"""Hints for names that are misspelt, and for the options that other packages name differently."""

import difflib
import functools
import inspect
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import TypeVar, cast

F = TypeVar("F", bound=Callable[..., object])

# Each piece of advice, after the options that a model must have for it to apply. Only the moment
# models have freq_weights; a kernel model's bandwidth is another thing.
_CLUSTERS = "groups", "For clustered errors, build the model with groups=, as in groups='firm'."
_SERIES = "freq_weights bandwidth", "For a time series, build the model with bandwidth='auto'."
_ROBUST = "freq_weights", "Errors are robust to heteroskedasticity by default."
_KEYWORDS = {
    name: advice
    for names, advice in {
        "cluster clusters cluster_entity groups id": [_CLUSTERS],
        "cov_kwds cov_config vcov robust": [_ROBUST, _CLUSTERS, _SERIES],
        "maxlags": [_SERIES],
        "fe fixef entity_effects time_effects": [("absorb", "Write effects as 'y ~ x | firm'.")],
        "sample_weight aweights pweights": [("weights", "Build the model with weights=.")],
        "cov_struct corstr": [("basis", "Build the model with basis=, such as 'exchangeable'.")],
        "na_action": [("missing", "Build the model with missing='drop' or missing='raise'.")],
        "q tau": [("quantile", "Build the model with quantile=.")],
    }.items()
    for name in names.split()
}
_COV_TYPES = {
    **dict.fromkeys(["cluster", "clustered", "crv1", "crv3"], _CLUSTERS),
    **dict.fromkeys(["hac", "kernel"], _SERIES),
    **dict.fromkeys(["robust", "hc0", "hc1", "hc2", "hc3", "hetero"], _ROBUST),
}


def near_miss(name: str, names: Iterable[str]) -> str:
    """Return " Did you mean …?" if one of the names is close, and otherwise nothing."""

    def letters(text: str) -> str:
        # A byte-order mark that was read as Latin-1 looks like letters.
        plain = unicodedata.normalize("NFKC", text.removeprefix("ï»¿"))
        return "".join(filter(str.isalnum, plain)).casefold() or text

    known = {letters(own): own for own in names}
    if any(name != own and name in re.split("[;\t]", own) for own in known.values()):
        return " The header has not been split: pass sep= when you read the file."
    if len(parts := re.findall(r"[^\s+,~]+", name)) > 1 and {*parts} <= {*known.values()}:
        return f" For several, pass the list {parts!r}."
    near = difflib.get_close_matches(letters(name), known, 1)
    if not near and "Unnamed: 1" in known.values():
        return " The header may not be the file's first line: pass skiprows= when you read it."
    return f" Did you mean {known[near[0]]!r}?" if near else ""


def refuse_unknown(
    function: str, given: Iterable[str], known: Collection[str], of_model: Collection[str]
) -> None:
    """Refuse a keyword that is not `known`; `of_model` has the options of the constructor."""
    for name in given:
        if name in known:
            continue
        misplaced = [(name, f"Pass {name}= when you build the model.")]
        pieces = misplaced if name in of_model else _KEYWORDS.get(name, [])
        hint = "".join(f" {text}" for needs, text in pieces if {*needs.split()} <= {*of_model})
        hint = hint or near_miss(name, set(known) - {"self"})
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}.{hint}")


def advice_for_choice(name: str, value: object) -> str:
    """Return a sentence on what to write for another package's `cov_type`, or nothing."""
    advice = _COV_TYPES.get(str(value).lower()) if name == "cov_type" else None
    if advice is None:
        return ""
    jackknife = str(value).lower() in ("hc2", "hc3", "crv3")
    return (" Pass 'jackknife'. " if jackknife else " Leave it out. ") + advice[1]


def explaining_keywords(method: F) -> F:
    """Make a model's constructor or method name our option when it gets another package's."""
    known = inspect.signature(method).parameters
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in known.values()):
        return method

    @functools.wraps(method)
    def checked(self: object, *arguments: object, **options: object) -> object:
        if options:
            name = f"{type(self).__name__}.{method.__name__}"
            refuse_unknown(name, options, known, inspect.signature(type(self).__init__).parameters)
        return method(self, *arguments, **options)

    return cast(F, checked)
