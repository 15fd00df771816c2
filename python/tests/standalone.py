"""Run in an environment that has the wheel and nothing else."""

import importlib.util
import tempfile
from pathlib import Path

import hidx

assert not any(map(importlib.util.find_spec, ["pyarrow", "pyspark", "typing_extensions"]))
assert all((Path(hidx.__file__).parent / name).exists() for name in ["py.typed", "_hidx.pyi"])

with tempfile.TemporaryDirectory() as directory:
    with hidx.Index(f"{directory}/live") as index:
        index["a"] = "1"
        index.freeze(f"{directory}/frozen")
    assert hidx.Reader(f"{directory}/frozen").get_many(["a", "b"]) == [b"1", None]
    with hidx.open(f"{directory}/live", "w") as database:
        database["b"] = bytearray(b"2")
        assert database.keys() == [b"a", b"b"]
    try:
        hidx.Table(f"{directory}/frozen")
    except hidx.FormatError as error:
        assert "not a table" in str(error)
    else:
        raise AssertionError
print("the wheel works on its own")
