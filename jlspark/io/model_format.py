"""The model folder: JSON metadata and Parquet arrays, with a version and checksums.

docs/model-format.md describes it. Every released version must stay readable.
"""

from __future__ import annotations

import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jlspark._version import __version__
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.core.model import Json, Layout, Model
from jlspark.io.storage import Place
from jlspark.io.stored.kinds import KINDS

FORMAT_VERSION = 2
METADATA = "model.json"
#: Where an output folder keeps its model. Parquet readers pass over names with an underscore.
INSIDE_OUTPUT = "_model"

M = TypeVar("M", bound=Model)


#: From a file's name to its content, or to None if it is missing.
Files = Callable[[str], bytes | None]


def files_of(model: Model) -> Iterator[tuple[str, bytes]]:
    """Each file of the model's folder, with the metadata last."""
    values, arrays = KINDS[model.kind].to_parts(model)
    listed = {}
    for name, array in arrays.items():
        sink, table = pa.BufferOutputStream(), pa.table({"value": np.ravel(array)})
        pq.write_table(table, sink, compression="none", use_dictionary=False)
        content = sink.getvalue().to_pybytes()
        listed[name] = {"shape": list(array.shape), "sha256": hashlib.sha256(content).hexdigest()}
        yield f"{name}.parquet", content
    metadata = {
        "format": "jlspark",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": model.kind,
        "layout": asdict(model.layout),
        "model": values,
        "arrays": listed,
    }
    metadata = json.loads(json.dumps(metadata, allow_nan=False, default=np.generic.item))
    text = json.dumps({**metadata, "sha256": _checksum(metadata)}, indent=1)
    yield METADATA, text.encode() + b"\n"


def from_files(files: Files) -> Model:
    metadata = _read_metadata(files(METADATA) or b"")
    arrays = {
        name: _read_array(files, f"{name}.parquet", entry)
        for name, entry in metadata["arrays"].items()
    }
    model = KINDS[metadata["kind"]].from_parts(metadata["model"], arrays)
    layout = Layout(**metadata["layout"])
    return replace(model, layout=replace(layout, columns=layout.columns and tuple(layout.columns)))


def write_model(model: Model, folder: Place) -> None:
    """Write into a folder that holds no model yet."""
    with tempfile.TemporaryDirectory(prefix="jlspark-") as scratch:
        for name, content in files_of(model):  # through a file, as the JVM's socket is slow
            Path(scratch, "file").write_bytes(content)
            (folder / name).upload(Path(scratch, "file"))


def read_model(place: Place, *rest: Place) -> Model:
    """Read a model folder, or an output folder that holds one. `rest` hold files that it lacks."""
    places = [each for each in (place, *rest) if each.is_dir()]
    choices = (places, [each / INSIDE_OUTPUT for each in places])
    folders = next((found for found in choices if any((f / METADATA).exists() for f in found)), [])
    if not folders:
        state = f"it has no {METADATA}" if place.exists() else "it does not exist"
        raise InputError(
            f"{place} is not a jlspark model: {state}. Give the folder that `jlspark fit` wrote, "
            "or the output of `jlspark reduce` or `jlspark project`."
        )

    def content(name: str) -> bytes | None:
        found = ((folder / name).content() for folder in folders)
        return next((each for each in found if each is not None), None)

    try:
        return from_files(content)
    except InputError as error:
        raise InputError(f"Cannot open the model {folders[0]}: {error}") from None


def require_kind(kind: type[M], model: Model, place: Place) -> M:
    if not isinstance(model, kind):
        wanted, found = (name.replace("_", "-") for name in (kind.kind, model.kind))
        raise InputError(f"{place} holds a {found} model. This needs a {wanted} model.")
    return model


def _damaged(what: str) -> InputError:
    return InputError(f"it is damaged: {what}. Restore it from a copy, or fit it again.")


def _read_metadata(content: bytes) -> Json:
    try:
        metadata = json.loads(content)
    except ValueError:
        raise _damaged(f"{METADATA} is truncated or is not JSON") from None
    if not isinstance(metadata, dict) or metadata.get("format") != "jlspark":
        raise _damaged(f"{METADATA} was not written by jlspark")
    version = metadata.get("format_version")
    newer = f"Upgrade jlspark to {metadata.get('written_by')} or later."
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"its format version {version} is newer than version {FORMAT_VERSION}, the newest "
            f"that jlspark {__version__} reads. {newer}"
        )
    if metadata.pop("sha256", None) != _checksum(metadata):
        raise _damaged(f"{METADATA} does not match its checksum")
    if metadata["kind"] not in KINDS:
        raise InputError(f"its kind, {metadata['kind']!r}, is newer than this jlspark. {newer}")
    return metadata


def _read_array(files: Files, name: str, entry: Json) -> Array:
    if (content := files(name)) is None:
        raise _damaged(f"{name} is missing")
    if hashlib.sha256(content).hexdigest() != entry["sha256"]:
        raise _damaged(f"{name} is truncated or changed, and fails its checksum")
    with pq.ParquetFile(pa.BufferReader(content)) as parquet:
        values = parquet.read(use_threads=False).column("value").to_numpy()
    return np.asarray(values).reshape(entry["shape"])


def _checksum(metadata: Any) -> str:
    """Of the values rather than the bytes, so line endings and indentation are free to change."""
    return hashlib.sha256(json.dumps(metadata, sort_keys=True).encode()).hexdigest()
