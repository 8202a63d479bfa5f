"""A saved stage: Spark's `metadata/` with the params, and any model in `_model/`.

The driver writes the files itself. Spark's own writer deletes the old folder before it begins,
and so loses a model when a write fails.
"""

from __future__ import annotations

import json
import os
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from pyspark.ml.util import MLReader, MLWriter

from jlspark.core.errors import InputError
from jlspark.core.model import Json, Model
from jlspark.io import publish
from jlspark.io.model_format import INSIDE_OUTPUT, write_model
from jlspark.io.storage import Place, locate_from_jvm
from jlspark.ml.params import SharedParams, assign
from jlspark.spark.session import is_connect

S = TypeVar("S", bound=SharedParams)
_METADATA = "metadata"
_MAPS = ("paramMap", "defaultParamMap")


class Writer(MLWriter):
    def __init__(self, stage: SharedParams, model: Model | None) -> None:
        super().__init__()
        self._stage, self._model = stage, model

    def save(self, path: str | os.PathLike[str]) -> None:
        target = locate_from_jvm(path, self.sparkSession)
        if is_connect(self.sparkSession):
            self._check_shared(target)
        if not self.shouldOverwrite and publish.is_taken(target):
            raise InputError(
                f"{target} already exists. Choose another path, or replace it with "
                ".write().overwrite().save(path)."
            )
        with publish.publishing(target, self.shouldOverwrite) as folder:
            if self._model is not None:
                write_model(self._model, folder / INSIDE_OUTPUT)
            (folder / _METADATA / "part-00000").write(json.dumps(self._metadata()).encode() + b"\n")

    def _metadata(self) -> Json:
        stage = self._stage
        given, defaults = (
            {param.name: value for param, value in values.items()}
            for values in (stage._paramMap, stage._defaultParamMap)
        )
        return {
            "class": _class_name(type(stage)),
            "timestamp": round(time.time() * 1000),
            "sparkVersion": self.sparkSession.version,
            "uid": stage.uid,
            "paramMap": given,
            "defaultParamMap": defaults,
        }

    def _check_shared(self, target: Place) -> None:
        """A Connect server writes a Pipeline's own metadata, and this client writes the stage."""
        is_stage = re.fullmatch(rf"\d+_{re.escape(self._stage.uid)}", target.name)
        pipeline = target.parent.parent
        if is_stage and target.parent.name == "stages" and not (pipeline / _METADATA).exists():
            raise InputError(
                f"The Spark Connect server wrote {pipeline} where this client cannot see it, so "
                "the Pipeline would be split in two. Save to a store or mount that both reach."
            )


class Reader(MLReader[Any], Generic[S]):
    """`from_folder` makes a Model of the jlspark model in a folder; an Estimator has none.

    `others` does so for the path of another library's stage, by the name of its class.
    """

    def __init__(
        self,
        kind: type[S],
        from_folder: Callable[[Place], S] | None,
        others: Mapping[str, Callable[[str], S]] | None = None,
    ) -> None:
        super().__init__()
        self._kind, self._from_folder, self._others = kind, from_folder, others or {}

    def load(self, path: str | os.PathLike[str]) -> S:
        place = locate_from_jvm(path, self.sparkSession)
        folder = publish.last_published(place)
        metadata = _read_metadata(folder)
        wanted = _class_name(self._kind)
        if metadata is not None and metadata["class"] in self._others:
            return self._others[metadata["class"]](str(folder))
        if metadata is not None and metadata["class"] != wanted:
            raise InputError(
                f"{folder} holds a saved {metadata['class']}, not a {wanted}. "
                "Load it with that class."
            )
        if self._from_folder is not None:
            stage = self._from_folder(place)
        elif metadata is not None:
            stage = self._kind()
        else:
            raise InputError(
                f"{folder} is not a saved {wanted}: it has no {_METADATA} folder. Give a path "
                f"that save wrote, or open a model with {self._kind.__name__}Model.load."
            )
        return stage if metadata is None else _with_params(stage, metadata, folder)


def _class_name(kind: type) -> str:
    """By the public name, so that a saved stage outlives a move between modules."""
    module = "jlspark.ml" if kind.__module__.startswith("jlspark.ml.") else kind.__module__
    return f"{module}.{kind.__name__}"


def _read_metadata(folder: Place) -> Json | None:
    """None for a folder without Spark's metadata, such as the command line writes."""
    if not (folder.is_dir() and (folder / _METADATA).is_dir()):
        return None
    parts = [file for file in (folder / _METADATA).children() if file.name.startswith("part-")]
    try:
        found: Any = json.loads(b"".join(file.read(file.size()) for file in parts))
        found.setdefault("defaultParamMap", {})  # Spark before 2.4 wrote none
        return {key: found[key] for key in ("class", "uid", *_MAPS)}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{folder / _METADATA} is damaged. Restore it from a copy, or save the stage again."
        ) from None


def _with_params(stage: S, metadata: Json, folder: Place) -> S:
    unknown = [name for key in _MAPS for name in metadata[key] if not stage.hasParam(name)]
    if unknown:
        raise InputError(
            f"{folder} was saved by a newer jlspark, with the param {unknown[0]}. Upgrade jlspark."
        )
    stage._paramMap.clear()
    stage._resetUid(metadata["uid"])._setDefault(**metadata["defaultParamMap"])
    return assign(stage, **metadata["paramMap"])
