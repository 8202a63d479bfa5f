"""A shuffle among threads. Messages wait in memory, and past a budget in a temporary file."""

from __future__ import annotations

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from itertools import groupby
from operator import itemgetter
from typing import IO, Any, TypeVar

import pyarrow as pa

from jlspark.core.table import Destination, Merge, Message, S, Send, Tabulate
from jlspark.engines.local import threads
from jlspark.engines.local.output import OutputFolder

R = TypeVar("R")
#: What a shuffle holds in memory.
MEMORY_BYTES = 2**28


class _Store:
    def __init__(self) -> None:
        self._held, self._lock = 0, threading.Lock()

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def keep(self, content: Any) -> Callable[[], Any]:
        """Return a function that gives `content` back."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(content, protocol=5, buffer_callback=buffers.append)
        parts = [memoryview(pickled), *(buffer.raw() for buffer in buffers)]
        sizes = list(map(len, parts))
        with self._lock:
            if self._held + sum(sizes) <= MEMORY_BYTES:
                self._held += sum(sizes)
                return lambda: content
            try:
                start = self._file.seek(0, 2)
                self._file.writelines(parts)
                self._file.flush()
            except OSError as error:
                raise OSError(
                    f"Cannot keep the shuffled rows in a temporary file: {error}. Set TMPDIR to a "
                    "folder with room for several copies of the vectors."
                ) from None
        return partial(self._read, start, sizes)

    def _read(self, start: int, sizes: list[int]) -> Any:
        with self._lock:
            self._file.seek(start)
            pickled, *buffers = map(self._file.read, sizes)
        return pickle.loads(pickled, buffers=buffers)


@dataclass(frozen=True)
class LocalShuffle:
    #: For each partition, whether each message is late, and a function that loads it.
    _partitions: list[list[tuple[bool, Callable[[], Any]]]]
    _store: _Store = field(default_factory=_Store)

    @classmethod
    def empty(cls, partitions: int) -> LocalShuffle:
        return cls([[] for _ in range(partitions)])

    def receive(self, messages: Iterator[Message]) -> None:
        for to, content, is_late in messages:
            self._partitions[to].append((is_late, self._store.keep(content)))

    def union(self, early: Any) -> LocalShuffle:
        return LocalShuffle(list(map(list.__add__, self._partitions, early._partitions)))

    def cached(self) -> AbstractContextManager[None]:
        return nullcontext()

    def fold(
        self, summarise: Callable[[int, Iterator[Any]], S | None], merge: Merge[S]
    ) -> S | None:
        def work(_: int, partitions: Iterator[tuple[int, Iterator[Any]]]) -> list[S]:
            summaries = (s for part in partitions if (s := summarise(*part)) is not None)
            return [reduce(merge, summaries, first) for first in summaries]

        summaries = [summary for some in self._on_threads(work) for summary in some]
        return reduce(merge, summaries) if summaries else None

    def shuffle(self, send: Send, partitions: int) -> LocalShuffle:
        result = LocalShuffle.empty(partitions)
        self.fold(lambda number, sent: result.receive(send(number, sent)), lambda *_: None)
        return result

    def write(self, tabulate: Tabulate, schema: pa.Schema, to: Destination) -> int:
        folder, lengths = OutputFolder(to.folder, list(schema), []), []

        def batches(partitions: Iterator[tuple[int, Iterator[Any]]]) -> Iterator[list[pa.Array]]:
            for table in (table for _, sent in partitions for table in tabulate(sent)):
                lengths.append(len(table))
                yield from (batch.columns for batch in table.to_batches())

        self._on_threads(lambda number, partitions: folder.write(number, batches(partitions)))
        folder.finish()
        return sum(lengths)

    def _on_threads(self, work: Callable[[int, Iterator[tuple[int, Any]]], R]) -> list[R]:
        """Deal out the partitions that have messages, each as its number and a stream of those."""
        numbers = [number for number, messages in enumerate(self._partitions) if messages]
        count = max(1, min(threads.cores(), len(numbers)))

        def hand(first: int) -> Iterator[tuple[int, Any]]:
            """Yield message by message, so that `each` can stop a long partition."""
            for number in numbers[first::count]:
                for _, load in sorted(self._partitions[number], key=itemgetter(0)):
                    yield number, load()

        def grouped(thread: int, messages: Iterator[tuple[int, Any]]) -> R:
            runs = groupby(messages, itemgetter(0))
            return work(thread, ((number, map(itemgetter(1), run)) for number, run in runs))

        return threads.each(list(map(hand, range(count))), grouped)
