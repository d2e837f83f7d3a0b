"""The name of a formula's term, wherever a parameter's is accepted, stands for all its columns."""

import re
from collections.abc import Iterable, Mapping, Sequence

from pelmodels._types import Array
from pelmodels.inputs import checks

Terms = Mapping[str, Sequence[int]]


def _compound(terms: Terms, names: Sequence[str]) -> dict[str, list[str]]:
    """Return the columns of each term that is not a parameter, by its name without spaces."""
    known = set(names)
    return {
        "".join(term.split()): [names[k] for k in places]
        for term, places in terms.items()
        if term not in known and places
    }


def positions(argument: str, wanted: object, names: Sequence[str], terms: Terms) -> Array:
    """Return the positions of some parameters and terms."""
    if wanted is not None and (compound := _compound(terms, names)):
        items = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        wanted = [own for item in items for own in compound.get("".join(str(item).split()), [item])]
    return checks.positions(argument, wanted, names)


def by_column(hypothesis: object, names: Sequence[str], terms: Terms) -> object:
    """Write "term", "term = 0" and {"term": 0} as an equation for each of its columns."""
    if not (compound := _compound(terms, names)):
        return hypothesis
    if isinstance(hypothesis, Mapping):
        return {
            own: value
            for name, value in hypothesis.items()
            for own in compound.get("".join(str(name).split()), [name])
        }
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts)):
        return hypothesis
    spelt = "|".join(r"\s*".join(map(re.escape, term)) for term in compound)

    def equations(match: re.Match[str]) -> str:
        columns = compound["".join(match[1].split())]
        return ", ".join(f"{column} {match[2] or '= 0'}" for column in columns)

    pattern = rf"(?:^|(?<=,))\s*({spelt})\s*(=[-+.\deE\s]+)?(?=,|$)"
    return re.sub(pattern, equations, ", ".join(texts))
