"""Pickles of the first release look for `Summary` here."""

from pelmodels.reporting.tables import Summary

__all__ = ["Summary"]
