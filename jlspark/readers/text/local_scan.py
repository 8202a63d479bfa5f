"""Text on the local engine: threads parse ranges of bytes once, and later passes reuse that."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import pyarrow as pa

from jlspark.core.limits import MAX_LINE_BYTES
from jlspark.core.table import Merge, S
from jlspark.engines.arrow import checksums
from jlspark.engines.arrow.failures import explaining_read_errors
from jlspark.engines.arrow.source import even_runs
from jlspark.engines.local import threads
from jlspark.engines.local.spill import Spill
from jlspark.readers.files import COMPRESSED, InputPath
from jlspark.readers.options import ReadOptions
from jlspark.readers.text.heads import content, read_head
from jlspark.readers.text.scan import Scan, TextFiles
from jlspark.readers.text.sections import B, Parser, Section, TextFile, too_long
from jlspark.storage.path import StoragePath

_SEARCH_BYTES = 2**16


def open_text(
    source: InputPath,
    files: list[StoragePath],
    partitions: list[pa.Field],
    values: list[dict[str, Any]],
    options: ReadOptions,
) -> TextFiles:
    """`values` are each file's, of the partition columns."""
    keys = [tuple(pa.scalar(row[f.name], f.type) for f in partitions) for row in values]
    heads = [read_head(None, file, options) for file in files]
    return TextFiles(source, options, heads, partitions, partial(LocalScan, keys))


class LocalScan(Scan[B]):
    """A piece is a range of whole lines, or a file that cannot be split."""

    def __init__(
        self, keys: Sequence[tuple[pa.Scalar, ...]], text: TextFiles, parse: Parser[B], whole: bool
    ) -> None:
        super().__init__(text, parse)
        self._pieces: list[tuple[Section, StoragePath, int, int]] = []
        for head, file, values in zip(text.heads, text.files, keys, strict=True):
            is_split = file.can_be_split and not (whole or file.path.endswith(COMPRESSED))
            starts = _line_starts(head.file, file) if is_split else [0]
            for start, stop in pairwise([*starts, head.file.size()]):
                section = Section(file, values, is_first=start == 0, number=len(self._pieces))
                self._pieces.append((section, head.file, start, stop))
        self.piece_bytes = [stop - start for *_, start, stop in self._pieces]
        self._spill = Spill()

    def fold(self, summarise: Callable[[B], S], merge: Merge[S]) -> S | None:
        def merged(summaries: Iterator[S]) -> list[S]:
            return [reduce(merge, summaries, first) for first in summaries]

        streams = list(map(self.blocks, even_runs(self.piece_bytes, threads.cores())))
        results = threads.each(streams, lambda _, blocks: merged(map(summarise, blocks)))
        return next(iter(merged(summary for result in results for summary in result)), None)

    def blocks(self, pieces: Sequence[int]) -> Iterator[B]:
        for section, path, start, stop in map(self._pieces.__getitem__, pieces):
            chunks = _verified(path, start, stop, section.file.block_bytes)
            yield from self._spill.cached(section.number, self.parse(section, chunks))


def _verified(path: StoragePath, start: int, stop: int, size: int) -> Iterator[bytes]:
    with explaining_read_errors(str(path)):
        checksums.verify(str(path.local), [(start, stop)])
    yield from content(path, size, start, stop)


def _line_starts(path: StoragePath, file: TextFile) -> list[int]:
    """Cut the file about once for each block, each time just after a line."""
    starts, size = [0], path.size()
    # A little under a block, so that the line which ends the piece is parsed with the rest.
    step = file.block_bytes - file.block_bytes // 16
    while (position := starts[-1] + step) < size:
        while (data := path.read(_SEARCH_BYTES, position)) and file.line_end not in data:
            if (position := position + len(data)) > starts[-1] + step + MAX_LINE_BYTES:
                raise too_long(path)
        if not data:
            break
        starts.append(position + data.index(file.line_end) + 1)
    return starts
