"""Which model wrote a folder of stored rows, so that they are never searched with another.

An output says so in its record. Rows that `--model-output` leaves alone have no record beside them,
so each Parquet footer holds a stamp. The local engine gives it a key there. Spark can only put it
in a column's metadata.
"""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from jlspark.core.errors import InputError
from jlspark.core.table import STAMP, Features, Json
from jlspark.engines.arrow.parquet import SPARK_SCHEMA
from jlspark.models.applying import OUTPUT_COL
from jlspark.models.base import Model
from jlspark.readers.files import footer_metadata, some_files
from jlspark.search import spaces
from jlspark.storage.model_format import INSIDE_OUTPUT
from jlspark.storage.path import StoragePath
from jlspark.storage.publish import publisher
from jlspark.workflows.job.inputs import read_model
from jlspark.workflows.job.record import RECORD, read_record
from jlspark.workflows.job.run import Job

#: Figures that two fits share only if they are the same. A projection is its method and its seed.
_IDENTIFYING = ("kind", "input_dim", "output_dim", "identity", "method", "seed", "compact")
_FITTED = ("n_rows", "total_variance", "center", "whiten", "scale", "normalize", "sketch_size")


@dataclass(frozen=True)
class WrittenBy:
    """The model and the columns behind stored rows. A field is None where it is not known."""

    #: The figures that identify the model.
    model: Json | None = None
    #: The column of scores or codes.
    column: str | None = None
    #: The column of vectors that the model read, which --keep-input leaves beside that one.
    input_column: str | None = None

    @classmethod
    def of_record(cls, record: Json) -> WrittenBy:
        settings = record.get("settings") or {}
        features = (record.get("input") or {}).get("features")
        if settings.get("inverse") or not settings.get("output_col"):  # the rows are plain ones
            return cls()
        model = _identifying_figures(record["model"]) if record.get("model") else None
        return cls(model, settings["output_col"], features if isinstance(features, str) else None)

    @classmethod
    def of_files(cls, path: StoragePath) -> WrittenBy:
        """Read the stamp of a file, or of the first file in a folder."""
        with suppress(OSError, TypeError, ValueError, LookupError):
            metadata = footer_metadata(some_files(path)[0])
            if STAMP.encode() in metadata:
                return cls(**json.loads(metadata[STAMP.encode()]))
            for field in reversed(json.loads(metadata[SPARK_SCHEMA])["fields"]):
                if STAMP in field["metadata"]:  # it stays with a column that is renamed
                    return cls(**json.loads(field["metadata"][STAMP]) | {"column": field["name"]})
        return cls()

    @property
    def stamp(self) -> str | None:
        return json.dumps(asdict(self)) if self.model else None

    def difference(self, model: Model) -> str | None:
        """Say how `model` differs from the one that wrote the rows, if it does."""
        stored = self.model or {}
        for name, value in _identifying_figures(model.describe()).items():
            if stored.get(name, value) != value:
                return f"their {name} is {stored[name]}, and its is {value}"
        return None


def _identifying_figures(figures: Json) -> Json:
    is_fitted = str(figures.get("kind")).endswith("low_rank")
    names = (*_IDENTIFYING, *(_FITTED if is_fitted else ()))
    return {name: figures[name] for name in names if name in figures}


def find_provenance(job: Job) -> tuple[Model | None, str | None]:
    """Return the model that wrote the stored rows, if one did, and their column, if it is known.

    What the rows say of themselves must agree with any --model.
    """
    path, column = job.options["codes"], job.options["codes_col"]
    if job.options["self"]:  # the reading options are then for the stored rows
        column = column or job.options["input_col"]
    folder, written = _inspect(job, path)
    if column is not None and column == written.input_column and column != written.column:
        return None, column  # these are the original vectors, which --keep-input kept
    model = None
    if folder and (folder / INSIDE_OUTPUT).exists():
        model = read_model(job, str(folder))
        written = replace(written, model=_identifying_figures(model.describe()))
    if (named := job.options["model"]) is not None:
        model = read_model(job, named)
        if difference := written.difference(model):
            raise InputError(
                f"The rows in {path} are from another model than {named}: "
                f"{difference}. Give --model the one that wrote them, or write them again "
                "with this one."
            )
    elif model is None and written.model:
        raise InputError(
            f"The rows in {path} were written by a {written.model.get('kind')} model that is "
            "stored elsewhere, and which the queries need too. Name it with --model."
        )
    return model, column or written.column


def require_original(job: Job, model: Model, path: object, features: Features, role: str) -> None:
    """Refuse the model's output in place of its input. At full rank, both have the same width.

    `role` names the rows in the message.
    """
    written = _inspect(job, path)[1]
    is_written = isinstance(features, str) and features.lower() == (written.column or "").lower()
    # A model that was fitted on a full-rank output can have the figures of the one that wrote it.
    is_next_in_chain = features == model.layout.vector_column and features != written.input_column
    is_same_model = written.model and not written.difference(model)
    if is_written and is_same_model and not is_next_in_chain:
        raise already_reduced(role, features)
    is_named = is_same(path, job.settings.input) and job.options["input_col"] is not None
    output_col = written.column or OUTPUT_COL
    if not is_named and spaces.looks_like_output(model, features, output_col):
        raise already_reduced(role, features)


def is_same(first: object, second: object) -> bool:
    """Whether two inputs are one path or one object."""
    are_paths = isinstance(first, str) and isinstance(second, str)
    return first == second if are_paths else first is second


def already_reduced(role: str, column: Features) -> InputError:
    return InputError(
        f"The {role}, in the column {column!r}, are already a model's output, and would be reduced "
        "twice. Give vectors like the original ones: jlspark applies the model to them itself."
    )


def _inspect(job: Job, path: object) -> tuple[StoragePath | None, WrittenBy]:
    """Return the output folder that `path` lies in, if any, and what wrote its rows.

    `path` may be such a folder, or a partition, a file or a pattern in one.
    """
    if not isinstance(path, str):
        return None, WrittenBy()
    with suppress(InputError):  # a catalog table's name need not be a path
        location, existing = publisher.last_published(job.engine.locate(path)), None
        while not (location.is_dir() and _is_output(location)):
            existing = existing or (location if location.exists() else None)
            name = location.name
            if not ("=" in name or "*" in name or name.startswith("part-")):
                return None, WrittenBy.of_files(existing) if existing else WrittenBy()
            location = location.parent
        return location, WrittenBy.of_record(read_record(location))
    return None, WrittenBy()


def _is_output(folder: StoragePath) -> bool:
    return (folder / INSIDE_OUTPUT).exists() or (folder / RECORD).exists()
