"""Pickles of readers name this function here."""

from ._mappings.reader import _reopen as _reopen
