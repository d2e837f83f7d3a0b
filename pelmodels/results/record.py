"""The frozen record of a fit. Its fields, by name, are the schema of a saved file."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from pelmodels._types import Array
from pelmodels.inference.freedom import Freedom


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """Arrays, frames, built-in values, public objects and other records.

    A subclass names its `kind`, which a file holds in place of the class. A field that a later
    release adds needs a default.
    """

    kinds: ClassVar[dict[str, type["Record"]]] = {}
    kind: ClassVar[str]

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind, Record.kinds[kind] = kind, cls

    def encode(self) -> dict[str, Any]:
        """Return the record as nested dictionaries."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        nested = {name: v.encode() for name, v in values.items() if isinstance(v, Record)}
        return {"kind": self.kind, **values, **nested}

    @staticmethod
    def decode(saved: dict[str, Any]) -> "Record":
        """Undo `encode`."""
        values = {
            name: Record.decode(value) if isinstance(value, dict) and "kind" in value else value
            for name, value in saved.items()
        }
        return Record.kinds[str(values.pop("kind"))](**values)


@dataclass(frozen=True, kw_only=True, eq=False)
class SavedFreedom(Freedom, Record, kind="freedom"):
    """The degrees of freedom of a covariance."""

    @classmethod
    def of(cls, freedom: Freedom) -> "SavedFreedom":
        return cls(**vars(freedom))


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimates(Record, kind="estimates"):
    """What the fit of any model has.

    Attributes
    ----------
    support : ndarray
        The positions of the parameters that were estimated; the others are fixed at zero.
    cov_root : ndarray
        F, with a row for each of `support`, such that their covariance is F F′.
    freedom : SavedFreedom or None
        For `support`; None if the estimates are taken to be normal.
    notes : tuple of str
        What every summary must say.
    """

    params: Array
    support: Array
    cov_root: Array
    nobs: int
    converged: bool
    notes: tuple[str, ...] = ()
    freedom: SavedFreedom | None = None

    def without_rows(self) -> "Estimates":
        """Return the record without the fields that have a value per row."""
        return self
