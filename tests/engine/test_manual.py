"""The manual's Python example runs."""

import re
from pathlib import Path


def test_the_python_example():
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert len(names["fit"].posterior_.subjects) == 61
