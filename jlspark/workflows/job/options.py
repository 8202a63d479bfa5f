"""The options of every job. Keywords, flags, config keys and help are all made from this table."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike

from jlspark.core.options import Option, options_of
from jlspark.pca.settings import FitSettings
from jlspark.readers.engines import ENGINES
from jlspark.search.compact import CODES
from jlspark.search.metrics import HAMMING, METRICS

#: What `plan` assumes if it is given no size.
USUAL_EPS = 0.1
_METRICS = ", ".join(METRICS)


def _switch(name: str, help: str, default: bool = False) -> Option:
    return Option(name, bool, help, default=default)


def _names(name: str, help: str) -> Option:
    return Option(name, tuple, help, "NAMES", ())


def _choice(name: str, choices: Iterable[str], help: str, default: str | None = None) -> Option:
    return Option(name, str, help, default=default, choices=tuple(choices))


def _limit(name: str, help: str, metavar: str, most: float = math.inf) -> Option:
    return Option(name, float, help, metavar, bounds=(0, most))


def _output(help: str, metavar: str | None = None, required: bool = True) -> Option:
    return Option("output", PathLike, help, metavar, required=required)


_FIT = options_of(FitSettings)
_INPUT, _OUTPUT = Option("input", object, "The rows.", required=True), _output("The new folder.")
_MODEL = Option("model", object, "A model, or an output that holds one.", "MODEL", required=True)
_METHOD, _SEED = _FIT["method"], _FIT["seed"]
_METRIC = Option("metric", str, f"{_METRICS}.  [default: the model's]", "M")
_JSON = _switch("json", "Print every figure, as JSON.")
_OVERWRITE = _switch("overwrite", "Replace an existing output, once the new one is complete.")
_MODEL_OUTPUT = Option(
    "model_output", PathLike, "Put any model, record and quarantine here, not in OUTPUT.", "PATH"
)
_ENGINE_HELP = "Spark, or threads in this process. auto uses threads unless Spark is asked for."
_BAD_ROWS_HELP = "Stop at a bad row, skip and count it, or also keep it in _quarantine."
_FITTING = (
    # A switch has no default here, so that an update can take it from the old model.
    *(replace(option, default=None) if option.kind is bool else option for option in _FIT.values()),
    Option("batch_id", str, "A name for these rows, so that they are never counted twice.", "ID"),
)
_ANOMALY = (
    Option("residual_col", str, "Also write each row's squared residual.", "NAME"),
    Option("t_squared_col", str, "Also write each row's Hotelling T^2.", "NAME"),
)
_READING = (
    _choice("engine", ENGINES, _ENGINE_HELP, "auto"),
    Option("input_col", str, "The vector column.  [default: features]", "NAME"),
    _names("input_cols", "Numeric columns to use as the vector: names, or patterns like 'px*'."),
    _names("exclude_cols", "Columns to keep out of the features."),
    Option(
        "format", str, "parquet, orc, arrow, csv, tsv, json, libsvm, npy, table or a Spark source."
    ),
    Option("option", dict, "An option for Spark's reader. Values are never shown or recorded."),
    Option("encoding", str, "The encoding of text input, such as cp1252."),
    Option("delimiter", str, "The cell separator of CSV input."),
    Option("decimal", str, "The decimal mark of CSV input: . or ,"),
    Option("header", bool, "Whether CSV input names its columns."),
    Option("skip_rows", int, "Lines to skip at the top of each CSV file.", "N"),
    Option("index_base", int, "The first index of libsvm input.", "0|1"),
    Option("input_dim", int, "The width of libsvm input.", "D"),
)
_READING_AND_PUBLISHING = (
    *_READING,
    _choice("on_bad_rows", ("error", "skip", "quarantine"), _BAD_ROWS_HELP, "error"),
    _limit("max_bad_fraction", "Fail if a larger share of the rows is bad.", "F", most=1),
    _OVERWRITE,
)
_ELSEWHERE = (
    _MODEL_OUTPUT,
    Option("output_table", str, "Write the rows to this catalog table, not to OUTPUT.", "NAME"),
    _switch("replace_partitions", "In that table, replace only the partitions that get new rows."),
)
_WRITING_ROWS = (
    Option("output_col", str, "The new column.", "NAME", "reduced"),
    _switch("keep_input", "Keep the input vector in the output."),
    _names("partition_by", "Columns to partition the output by."),
    *_ELSEWHERE,
    *_READING_AND_PUBLISHING,
)
_RUNNING = (
    Option("config", PathLike, "A TOML file of these options. Any given here override it.", "FILE"),
    Option("record", PathLike, "Also write the JSON run record here, even on failure.", "FILE"),
    Option("master", str, "The Spark master. Under spark-submit, that one's is used.", "URL"),
    Option("conf", dict, "A Spark property, such as spark.driver.memory=8g."),
    _switch("verbose", "Show Spark's log, and full traces."),
)


def _writing_rows(*options: Option) -> tuple[Option, ...]:
    return _INPUT, _OUTPUT, *options, *_WRITING_ROWS


def _writing_a_model(*options: Option) -> tuple[Option, ...]:
    return _INPUT, _output("The new model.", "MODEL"), *options, *_READING_AND_PUBLISHING


_BY_JOB = {
    "reduce": _writing_rows(*_FITTING, *_ANOMALY),
    "fit": _writing_a_model(
        *_FITTING,
        Option("update", PathLike, "Add the rows to this model. Needs --batch-id.", "OLD_MODEL"),
        _limit("max_drift", "Fail if the old model misses this much more of the batch.", "F"),
    ),
    "project": _writing_rows(
        Option("dim", int, "The width to project to.", "K"),
        Option("eps", float, "Instead of --dim: keep squared distances within 1 +- E.", "E"),
        _METHOD,
        _SEED,
        _choice("compact", CODES, "Store a value as a byte, for distances, or a bit, for angles."),
        _limit("max_distortion", "Fail if a sampled pair is distorted by more.", "E"),
    ),
    "encode": _writing_rows(
        Option("bytes", int, "The most bytes that a row's code may take.", "B", required=True),
        Option("metric", str, f"How distance is measured: {_METRICS}.", "M", "euclidean"),
        replace(_SEED, help="The seed of the sample and of the rotations."),
    ),
    "neighbors": (
        Option("codes", object, "The stored rows.", "STORED", required=True),
        replace(_INPUT, required=False, metavar="[QUERIES]"),
        replace(_OUTPUT, required=False),
        _switch("self", "Join the stored rows to themselves. Give no QUERIES."),
        Option(
            "k", int, "Neighbours for each query.  [default: 10, or all within a distance]", "K"
        ),
        Option(
            "max_distance",
            float,
            "Give only the pairs within this distance.",
            "D",
            bounds=(-math.inf, math.inf),
        ),
        _limit("recall", "Search by cells, for this share of the true neighbours.", "R", most=1),
        Option(
            "model",
            object,
            "The model that wrote the stored rows, if it is not with them.",
            "MODEL",
        ),
        replace(_METRIC, help=f"{_METRICS}, or {HAMMING} for bits.  [default: the model's]"),
        Option("rerank", object, "The original vectors, for exact distances.", "INPUT"),
        Option("shortlist", int, "The rows to rerank for each query.  [default: 10 K]", "N"),
        Option("codes_col", str, "The column to search.  [default: as it was written]", "NAME"),
        _names("id_cols", "The columns that name a stored row.  [default: id, or else all]"),
        _names("query_id_cols", "The columns that name a query.  [default: id, or else all]"),
        replace(_SEED, help="The seed of the samples, and so of the cells."),
        _names("partition_by", "Columns to partition a new --output-table by."),
        *_ELSEWHERE,
        *_READING_AND_PUBLISHING,
    ),
    "evaluate": (
        _INPUT,
        _MODEL,
        Option("k", int, "The number of neighbours to look for.", "K", 10),
        Option("n_queries", int, "The rows to sample as queries.", "N", 1000),
        _METRIC,
        replace(_SEED, help="The seed of the sample."),
        _JSON,
        _output("Also draw recall against bytes, as a page.", "FILE.html", required=False),
        *_READING,
        _choice(
            "on_bad_rows", ("error", "skip"), "Stop at a bad row, or skip and count it.", "error"
        ),
        _OVERWRITE,
    ),
    "regress": _writing_a_model(
        Option("label_col", str, "The column to predict.", "NAME", "label"),
        _switch("intercept", "Fit an intercept.  [default: yes]", default=True),
        Option("ridge", float, "Add R times the squared length of the coefficients.", "R", 0.0),
        _switch("precise", "Iterate from the sketch to the optimum, in about a dozen more passes."),
        Option("sketch_size", int, "Sketch in L rows, even if the rows are narrow.", "L"),
        replace(_SEED, help="The seed of the sketch."),
    ),
    "kmeans": _writing_rows(
        Option("k", int, "The number of clusters.", "K", required=True),
        Option("dim", int, "The width to cluster in. The input's width means no projection.", "P"),
        _METHOD,
        _SEED,
        Option("refine", int, "Lloyd steps on the original rows, one pass each.", "N", 0),
    ),
    "transform": _writing_rows(
        _MODEL,
        _switch("inverse", "Map scores, by default the column `reduced`, back to rows."),
        *_ANOMALY,
    ),
    "merge": (
        Option("models", tuple, "The models to merge.", "MODELS...", required=True),
        _output("Where to write the merged model.", "MODEL"),
        Option("rank", int, "The number of components.  [default: the largest among MODELS]", "K"),
        _OVERWRITE,
    ),
    "inspect": (_MODEL, _JSON),
    "report": (
        _MODEL,
        _output("Where to write the page.", "FILE.html"),
        Option("input", object, "Rows to plot a sample of, on the first two components.", "INPUT"),
        Option("color_col", str, "Colour those rows by this column.", "NAME"),
        *_READING,
        _OVERWRITE,
    ),
    "plan": (
        replace(_INPUT, required=False, metavar="[INPUT]"),
        Option("rows", int, "The number of rows.  [default: INPUT's]", "N"),
        Option("width", int, "Instead of INPUT: the values in a row.", "D"),
        Option("nonzeros", float, "Instead of INPUT: the mean non-zeros in a sparse row.", "Z"),
        _switch("float32", "Instead of INPUT: the values are floats, not doubles."),
        Option("eps", float, f"Keep squared distances within 1 +- E.  [default: {USUAL_EPS}]", "E"),
        Option("dim", int, "Instead of --eps: the width to project to, with --rank too.", "K"),
        _METHOD,
        replace(_FIT["rank"], help="Plan a low-rank fit with this many components."),
        replace(_FIT["solver"], default=None),
        _FIT["sketch_size"],
        _FIT["tolerance"],
        replace(_FIT["lift"], default=None),
        _JSON,
        *_READING,
    ),
}
#: Each job's options by name, in the order of its help.
OPTIONS = {job: {o.name: o for o in (*options, *_RUNNING)} for job, options in _BY_JOB.items()}
