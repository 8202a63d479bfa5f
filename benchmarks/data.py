"""The benchmarks' data: two Debian packages, and generated rows kept in a temporary folder."""

from __future__ import annotations

import gzip
import tempfile
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, SparkSession

from jlspark.core.matrix import Array, Matrix, slices
from jlspark.engines.arrow.vectors import encode_array

SCRATCH = Path(tempfile.gettempdir(), "jlspark-benchmarks")
_FASHION = Path("/usr/share/datasets/fashion-mnist")
_WORDNET = Path("/usr/share/wordnet")


def fashion() -> Array:
    """Fashion-MNIST's training images (Xiao, Rasul and Vollgraf): 60,000 x 784, float32."""
    return _idx("train-images-idx3-ubyte.gz", 16).reshape(-1, 784).astype(np.float32)


def wordnet() -> Matrix:
    """TF-IDF of the glosses of Princeton's WordNet: 117,659 x 55,366, in CSR."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    _require(_WORDNET, "wordnet-base")
    glosses = [
        line.partition("|")[2]
        for part in ("noun", "verb", "adj", "adv")
        for line in (_WORDNET / f"data.{part}").read_text("latin-1").splitlines()
        if not line.startswith(" ")
    ]
    matrix = TfidfVectorizer().fit_transform(glosses)
    matrix.sort_indices()
    return matrix


def decaying(count: int, width: int, seed: int = 0) -> Array:
    """float32 rows like embeddings: 100 directions of falling weight, and noise in all."""
    random = np.random.default_rng(seed)
    weights = (1 / np.arange(1, 101) ** 0.7).astype(np.float32)
    rows = random.standard_normal((count, width), np.float32)
    rows *= 0.1
    directions = random.standard_normal((100, width), np.float32)
    for part in slices(count, 1000):
        scores = random.standard_normal((part.stop - part.start, 100), np.float32) * weights
        rows[part] += scores @ directions
    return rows


def embeddings(count: int, width: int) -> Array:
    """float32 rows of length 1, off centre, with variances 1 / (i + 10) in a random basis."""
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.standard_normal((width, width), np.float32))[0]
    basis = (basis / np.sqrt(np.arange(width) + 10)).T.astype(np.float32)
    rows = np.empty((count, width), np.float32)
    for part in slices(count, 5000):
        block = random.standard_normal((part.stop - part.start, width), np.float32) @ basis + 0.03
        rows[part] = block / np.linalg.norm(block, axis=1, keepdims=True)
    return rows


def read(path: str) -> Array:
    """The rows of a Parquet folder, as quickly as pyarrow gives them."""
    column = pq.read_table(path, columns=["features"])["features"]
    values = np.concatenate([chunk.flatten().to_numpy() for chunk in column.chunks])
    return values.reshape(len(column), -1)


def partitioned(path: str, days: int) -> str:
    """A folder with a partition for each day, each of links to the same files."""
    folder = Path(f"{path}-by-day")
    for day, file in product(range(days), Path(path).glob("*.parquet")):
        if not (link := folder / f"day={day}" / file.name).exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(file)
    return str(folder)


def repeated(path: str, times: int) -> str:
    """A folder of links to the same files, so many times over."""
    folder = Path(f"{path}-{times}")
    folder.mkdir(exist_ok=True)
    for copy, file in product(range(times), Path(path).glob("*.parquet")):
        if not (link := folder / f"{copy}-{file.name}").exists():
            link.hardlink_to(file)
    return str(folder)


def parquet(name: str, make: Callable[[], Matrix], files: int = 4, **columns: Array) -> str:
    """A Parquet folder of `id`, `features` and any further columns, written once for each name."""
    folder = SCRATCH / name
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(parents=True, exist_ok=True)
        rows = make()
        for number, part in enumerate(slices(rows.shape[0], -(-rows.shape[0] // files))):
            content = {"id": np.arange(part.start, part.stop)}
            content |= {key: values[part] for key, values in columns.items()}
            write(folder / f"part-{number:05}.parquet", rows[part], **content)
        (folder / "_SUCCESS").touch()
    return str(folder)


def write(file: Path, rows: Matrix, **columns: Array) -> None:
    """Dense rows become arrays, and sparse ones ML vectors, as Spark itself would store them."""
    if isinstance(rows, np.ndarray):
        content = pa.table({**columns, "features": encode_array(rows)})
    else:
        content = _with_ml_vectors(rows, columns)
    group = max(1, 2**24 * rows.shape[0] // max(1, rows.size))  # about 64 MiB of float32
    pq.write_table(content, file, row_group_size=group, use_dictionary=False)


def cached(spark: SparkSession, path: str, *, ml_vectors: bool = False) -> DataFrame:
    """The folder as a DataFrame in memory. MLlib needs `ml_vectors`."""
    frame = spark.read.parquet(path)
    if ml_vectors and dict(frame.dtypes)["features"] != "vector":
        frame = frame.withColumn("features", array_to_vector("features"))
    frame.cache().count()
    return frame


def cached_arrays(spark: SparkSession, path: str) -> DataFrame:
    """Cached under a plan of its own, so that a plain read of `path` does not find it."""
    frame = spark.read.parquet(path).selectExpr("id + 0 AS id", "features")
    frame.cache().count()
    return frame


def _with_ml_vectors(rows: Matrix, columns: dict[str, Any]) -> pa.Table:
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql import types as T

    count, starts = rows.shape[0], pa.array(rows.indptr, pa.int32())
    parts = {
        "type": pa.array(np.zeros(count, np.int8)),
        "size": pa.array(np.full(count, rows.shape[1], np.int32)),
        "indices": pa.ListArray.from_arrays(starts, pa.array(rows.indices, pa.int32())),
        "values": pa.ListArray.from_arrays(starts, pa.array(rows.data, pa.float64())),
    }
    vectors = pa.StructArray.from_arrays(list(parts.values()), list(parts))
    kinds = {"i": T.LongType(), "f": T.DoubleType()}
    fields = [T.StructField(name, kinds[values.dtype.kind]) for name, values in columns.items()]
    schema = T.StructType([*fields, T.StructField("features", VectorUDT())])
    metadata = {"org.apache.spark.sql.parquet.row.metadata": schema.json()}
    return pa.table({**columns, "features": vectors}, metadata=metadata)


def _idx(name: str, header: int) -> Array:
    _require(_FASHION, "dataset-fashion-mnist")
    return np.frombuffer(gzip.decompress((_FASHION / name).read_bytes()), np.uint8, offset=header)


def _require(folder: Path, package: str) -> None:
    if not folder.exists():
        raise SystemExit(f"This benchmark reads {folder}. Run: apt-get install {package}")
