import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("page", "count"),
    [("tables.md", 3), ("python.md", 10), ("batch.md", 1), ("updates.md", 6), ("../README.md", 1)],
)
def test_the_manual_s_examples_run(tmp_path, examples, page, count):
    # `test_spark.py` runs the others.
    blocks = [block for block in examples(page) if "hidx.spark" not in block]
    assert len(blocks) == count
    (tmp_path / "examples.py").write_text("\n".join(blocks))
    subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, check=True)
