"""What the tests of joins share."""

import json

import numpy as np

from jlspark.search.join import matching, passes, tasks
from jlspark.workflows import searching
from tests.search import reference


def others(rows, metric="euclidean"):
    """The distances between rows, with each infinitely far from itself."""
    distances = reference.distances(rows, rows, metric)
    np.fill_diagonal(distances, np.inf)
    return distances


def as_lists(pairs):
    """Each query's neighbours and distances, as matrices."""
    query, neighbor = pairs.column_names[:2]
    pairs = pairs.sort_by([(query, "ascending"), ("rank", "ascending")])
    shape = -1, max(pairs["rank"].to_pylist())
    return tuple(pairs[name].to_numpy().reshape(shape) for name in (neighbor, "distance"))


def as_set(pairs):
    found = list(zip(pairs[0].to_pylist(), pairs[1].to_pylist(), strict=True))
    assert len(set(found)) == len(found)
    return set(found)


def searched(pairs):
    return json.loads(pairs.schema.field("distance").metadata[b"jlspark"])


def many_tasks(monkeypatch, rows):
    """Shuffle any queries, and cut both sides and the pairs into several parts."""
    monkeypatch.setattr(searching, "MOST_BLOCKS", 0)
    monkeypatch.setattr(tasks, "BLOCK_VALUES", rows.size // 3)
    monkeypatch.setattr(tasks, "TASK_QUERIES", len(rows) // 2)
    monkeypatch.setattr(matching, "_TASK_ROWS", len(rows) // 5)
    monkeypatch.setattr(passes, "_MERGED_PAIRS", 20 * len(rows))
    monkeypatch.setattr(passes, "_GATHERED_VALUES", rows.size // 7)
    monkeypatch.setattr(passes, "_QUERY_VALUES", rows.size // 5)
