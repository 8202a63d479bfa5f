"""The command with no Java, each run in a new process."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import data
from benchmarks.harness import race, table, target, timings
from jlspark.engines.arrow.vectors import encode_array

_SCRIPT = """
import pyarrow as pa, pyarrow.parquet as pq
from sklearn.decomposition import PCA
rows = pq.read_table(sys.argv[1])
X = rows["features"].combine_chunks().flatten().to_numpy().reshape(len(rows), -1)
Y = PCA(20).fit_transform(X)
reduced = pa.FixedSizeListArray.from_arrays(Y.ravel(), 20)
out = rows.drop_columns("features").append_column("reduced", reduced)
pq.write_table(out, sys.argv[2], use_dictionary=False)
"""


COMMAND = "from jlspark.cli.main import run; assert not run(sys.argv[1:])"
_PEAK = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"


def in_new_process(script: str, *arguments: object) -> tuple[float, float]:
    """Seconds, and peak resident MiB."""
    line = [sys.executable, "-c", f"import sys\n{script}{_PEAK}", *map(str, arguments)]
    start, env = time.perf_counter(), os.environ | {"JAVA_HOME": "/absent"}
    said = subprocess.run(line, env=env, check=True, capture_output=True).stdout
    return time.perf_counter() - start, int(said.split()[-1]) / 1024


def _reduce(path: str) -> tuple[float, float]:
    out = data.SCRATCH / "cold"
    return in_new_process(COMMAND, "reduce", path, out, "--rank", 20, "--overwrite")


def cold() -> None:
    path = data.parquet("fashion", data.fashion, files=2)
    script = partial(in_new_process, _SCRIPT, path, data.SCRATCH / "cold.parquet")
    results = race({"`jlspark reduce`": partial(_reduce, path), "scikit-learn script": script}, 7)
    timings("Fashion-MNIST to 20, by the process's peak MiB", results, lambda r: f"{r[1]:.0f}")
    ours, peer = (timing.seconds for timing in results.values())
    target("Speed over the script", peer / ours, least=1)


def longer() -> None:
    path = data.parquet("embeddings-768", partial(data.embeddings, 200_000, 768), files=8)
    _reduce(path)
    one, ten = _reduce(path), _reduce(data.repeated(path, 10))
    rows = [["200,000", *one], ["2,000,000", *ten]]
    table("`jlspark reduce --rank 20`, 768 wide", ["Rows", "Seconds", "Peak MiB"], rows)
    target("Time for ten times the rows", ten[0] / one[0], most=11)
    target("Memory for ten times the rows", ten[1] / one[1], most=1.2)


#: For each kind of table, the code that opens `path` as one.
_STREAMS = {
    "The path itself": "rows = path",
    "pyarrow Dataset": "import pyarrow.dataset; rows = pyarrow.dataset.dataset(path)",
    "Polars LazyFrame": "import polars; rows = polars.scan_parquet(path)",
    "DuckDB relation": "import duckdb; rows = duckdb.read_parquet(path)",
}


def streams() -> None:
    """The memory of a fit on another library's lazy table, at two lengths."""
    rows = np.random.default_rng(0).standard_normal((2**14, 256), np.float32)
    group, path = pa.table({"features": encode_array(rows)}), data.SCRATCH / "stream.parquet"
    lines = [[name] for name in _STREAMS]
    for groups in (32, 128):  # of 16 MiB each
        with pq.ParquetWriter(path, group.schema, use_dictionary=False, compression="none") as out:
            for _ in range(groups):
                out.write_table(group)
        for line, opening in zip(lines, _STREAMS.values(), strict=True):
            script = f"import jlspark; path = sys.argv[1]; {opening}; jlspark.fit(rows, 16)"
            line.append(round(in_new_process(script, path)[1]))
    path.unlink()
    table("Peak MiB of a fit to rank 16, 256 wide", ["Table", "0.5 GiB", "2 GiB"], lines)
