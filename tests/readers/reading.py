"""Every column of an opened input, as its engine reads them."""

import pickle

import pyarrow as pa


def rows(opened):
    """The rows as tuples, in which structs are tuples too."""
    count, files = len(opened.frame.schema), opened.files

    def plain(value):
        return tuple(map(plain, value.values())) if isinstance(value, dict) else value

    def tuples(batches):
        columns = ([map(plain, c.to_pylist()) for c in batch.columns[:count]] for batch in batches)
        return [row for some in columns for row in zip(*some, strict=True)]

    if files is None:
        return tuples(opened.frame.batches(opened.frame.pieces, range(count), [], 100))
    read = files.read

    def task(sent):
        yield pa.record_batch([[pickle.dumps(tuples(read(sent, range(count), [], 100)))]], ["rows"])

    parts = files.frame.mapInArrow(task, "rows binary").collect()
    return [row for part in parts for row in pickle.loads(part.rows)]
