"""Intel's faster gzip where it is installed. Unpacking is otherwise a tenth of a knee's whole cost."""

import gzip
import zlib
from importlib import import_module
from importlib.util import find_spec

fast_gzip = import_module("isal.igzip") if find_spec("isal") else gzip
DAMAGE: tuple[type[Exception], ...] = (EOFError, zlib.error, gzip.BadGzipFile)
if fast_gzip is not gzip:
    DAMAGE += (import_module("isal.isal_zlib").error,)
