"""Indexes in object stores. Importing `urls` does not import pyarrow; all the rest may."""

from importlib import import_module


def __getattr__(name: str) -> object:
    # Pickles of readers at a URL name the class here.
    if name == "Store":
        return import_module(".client", __name__).Store
    raise AttributeError(name)
