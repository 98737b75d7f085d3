"""What every script does."""

import contextlib
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from experiments.stamps import write_stamp


@contextlib.contextmanager
def logged(snakemake: Any) -> Iterator[None]:
    """Send the job's output and its CPU time to its log, and stamp a success.

    A failure also reaches the terminal: bad input as one line.
    """
    from ovb import InputError

    stamp = Path(snakemake.input.stamp)
    write_stamp(stamp, "unfinished")
    with (
        Path(snakemake.log[0]).open("w", buffering=1, encoding="utf-8") as log,
        contextlib.redirect_stdout(log),
        contextlib.redirect_stderr(log),
    ):
        try:
            yield
        except InputError as error:
            print(f"error: {error}")
            sys.exit(f"error: {error}")
        except Exception:
            traceback.print_exc()
            raise
        print(f"CPU seconds of this job: {sum(os.times()[:4]):.1f}")
    write_stamp(stamp, snakemake.params.stamp)
