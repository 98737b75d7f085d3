"""A benchmark in parts, each of which yields the rows of one table."""

import argparse
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

Rows = Iterator[dict[str, Any]]


class NoRealDataError(Exception):
    pass


def real_file(name: str) -> Path:
    if not os.environ.get("OVB_TEST_DATA"):
        raise NoRealDataError("OVB_TEST_DATA does not name the folder of the real studies")
    return Path(os.environ["OVB_TEST_DATA"], name)


def main(description: str, *parts: Callable[[], Rows]) -> None:
    """Print the table of each part that the command line names, or of all. They run on one thread."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(named)}; all by default")
    chosen = parser.parse_args().parts or list(named)
    if unknown := [name for name in chosen if name not in named]:
        parser.error(f"no part {unknown[0]!r}; the parts are {', '.join(named)}")
    for name in chosen:
        start = time.process_time()
        try:
            with threadpool_limits(1):
                table = pd.DataFrame(named[name]()).round(4).to_string(index=False, na_rep="")
        except NoRealDataError as error:
            table = f"skipped: {error}"
        print(f"\n{named[name].__doc__} ({time.process_time() - start:.0f} CPU s)\n{table}", flush=True)
