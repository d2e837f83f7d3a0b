"""The first release had `compare` here."""

from pelmodels.reporting.comparison import compare

__all__ = ["compare"]
