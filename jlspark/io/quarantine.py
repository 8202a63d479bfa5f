"""Keeping the rows that a job set aside."""

from __future__ import annotations

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.table import Table
from jlspark.io.storage import Place
from jlspark.io.unfinished import left_by_renames

#: Parquet readers of the folder that holds it pass over this name.
QUARANTINE = "_quarantine"


def write_quarantine(table: Table, counts: Counts, folder: Place) -> None:
    written = table.write_bad_rows(str(folder / QUARANTINE))
    if written != counts.rows - counts.good:
        raise InputError(
            f"The input changed between passes, from {counts.rows - counts.good:,} bad rows to "
            f"{written:,}. Run again on input that stays as it is."
        )


def copy_quarantine(old: Place, new: Place) -> None:
    """Carry rows that earlier runs set aside into the folder that will replace theirs."""
    folders = (place / QUARANTINE for place in (*left_by_renames(old, drafts=False), old))
    files = {name: folder / name for folder in folders for name in folder.files()}
    for name, file in files.items():
        if name.endswith(".parquet") and "/" not in name:
            with file.as_local_file() as path:
                (new / QUARANTINE / name).upload(path)
