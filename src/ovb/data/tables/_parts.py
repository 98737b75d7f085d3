"""A table in which a subject has parts, such as two eyes, seen with each part as a subject."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import pandas as pd

from ovb.base._errors import InputError
from ovb.base._types import Array
from ovb.data.tables._table import Table, categories
from ovb.data.tables._values import MISSING

WHOLE = " subject"  # the subject as written; no column has this name, since names are stripped


class PartedTable(Table):
    """The subject s01 with the `subject_part` left becomes s01_left."""

    def __init__(self, inner: Table) -> None:
        super().__init__(inner.path, inner.naming)
        self._follow(inner)
        self._inner = inner
        self.names.append(WHOLE)
        self.header.append(inner.spelled("subject"))
        self.remarks.append(
            f"a subject for each {inner.spelled('subject')} and {inner.spelled('subject_part')}"
        )

    def source(self, name: str) -> Table:
        return self._inner.source(name)

    def levels(self, name: str, cells: pd.Categorical, rows: Array) -> pd.Series:
        return self._inner.levels(name, cells, rows)

    def head(self, name: str) -> list[str]:
        return self._inner.head("subject" if name == WHOLE else name)

    def chunks(self, text: Collection[str], numbers: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        for chunk in self._inner.chunks(sorted({*text, "subject", "subject_part"} - {WHOLE}), numbers):
            whole = chunk["subject"].astype(object)
            part = chunk["subject_part"].astype(object)
            for row in chunk.index[(whole != "") & part.isin(MISSING)][:1]:
                raise InputError(
                    f"{self.path}, row {row}: {self.spelled('subject_part')} is missing; "
                    "fill it in, or delete the row"
                )
            names = (whole + "_" + part).where(whole != "", "")
            yield chunk.assign(subject=categories(*pd.factorize(names)), **{WHOLE: chunk["subject"]})
