"""One search of `neighbors`: by a join, or by blocks of queries from the driver."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, cast

import pyarrow as pa

from jlspark.core.errors import InputError
from jlspark.core.matrix import is_spark
from jlspark.core.table import Json
from jlspark.engines.arrow.columns import ColumnNames
from jlspark.search import neighbors as search
from jlspark.search.join.matching import matched
from jlspark.search.join.passes import Joined, join
from jlspark.search.join.sides import ROW, RowFormat, Side
from jlspark.search.join.tuning import MIN_QUERIES, Probing, Tuner
from jlspark.search.metrics import SearchSpace
from jlspark.search.neighbors import SearchSettings, Wanted
from jlspark.workflows.job.run import Job
from jlspark.workflows.search_inputs import SearchInputs, open_search

#: The driver holds up to so many blocks of queries, which spares the stored rows a shuffle.
MOST_BLOCKS = 16


@dataclass
class Search:
    job: Job
    inputs: SearchInputs
    n_queries: int
    #: Whether both sides are shuffled. If not, the driver sends its queries to the stored rows.
    is_join: bool

    @classmethod
    def open(cls, job: Job) -> Search:
        inputs, options = open_search(job), job.options
        table, reranker = inputs.queries.table, inputs.reranker
        n_queries, depth = table.count(), job.parse(SearchSettings).depth(reranker is not None)
        values = max(table.nonzeros or table.width, inputs.exact.dense_width if reranker else 0)
        is_join = options["self"] or n_queries > MOST_BLOCKS * search.block_size(values, depth)
        if options["recall"] is not None or options["max_distance"] is not None:
            # A shortlist would lose pairs that both of these promise.
            is_join = is_join or n_queries >= MIN_QUERIES or reranker is not None
        if is_join and inputs.is_on_two_engines:
            inputs = open_search(job, on_spark=True)
        names = [*(f"query_{n}" for n in inputs.queries.ids or [ROW]), "rank", "distance"]
        columns = ColumnNames([*names, *(f"neighbor_{name}" for name in inputs.stored.ids)])
        for name in job.settings.partition_by:
            columns.position(name, "--partition-by names")
        return cls(job, inputs, n_queries, is_join)

    @property
    def space(self) -> SearchSpace:
        """The one whose distances are given out."""
        return self.inputs.exact.space if self.inputs.reranker else self.inputs.space

    def run(self, stack: ExitStack) -> Joined | Iterator[pa.Table]:
        """Start the search. It ends as the result is read, inside `stack`."""
        k, distance = self.job.options["k"], self.job.options["max_distance"]
        if distance is not None and distance < 0 and self.space.metric != "inner_product":
            raise InputError(f"No {self.space.metric} distance is negative. Raise --max-distance.")
        if distance is not None and self.inputs.model and not self.inputs.reranker:
            self.job.record.note(
                "Distances are estimated, so pairs near --max-distance may be false or missing. "
                "--rerank with the original vectors makes them exact."
            )
        wanted = Wanted(k, math.inf if distance is None else self.space.max_score(distance))
        return self._join(wanted, stack) if self.is_join else self._by_blocks(wanted)

    def returned(self, pairs: Joined | Iterator[pa.Table]) -> Any:
        tables = [] if isinstance(pairs, Joined) else list(pairs)
        *fields, distance = pairs.schema if isinstance(pairs, Joined) else tables[0].schema
        note = {"jlspark": json.dumps(self.job.record.content["searched"])}
        schema = pa.schema([*fields, distance.with_metadata(note)])
        if is_spark(self.job.engine.data):
            from jlspark.engines.spark.shuffle import frame_of

            if isinstance(pairs, Joined):
                return cast(Any, pairs.shuffle).to_frame(pairs.tabulate, schema)
            return frame_of(self.job.engine.spark(""), tables, schema)
        table = _collected(pairs) if isinstance(pairs, Joined) else pa.concat_tables(tables)
        return pa.Table.from_arrays(table.columns, schema=schema)

    def summary(self, count: int | None) -> dict[str, str]:
        options, inputs = self.job.options, self.inputs
        searched = self.job.record.content["searched"]
        most = options["k"] and min(options["k"], searched["rows"] - options["self"])
        each = f"{most:,} for each query" if most is not None else "all"
        if (distance := options["max_distance"]) is not None:
            each = f"{'up to ' if most else ''}{each} within {distance:g}"
        each += f", among {searched['rows']:,} rows"
        if inputs.reranker and not self.is_join:
            each += f", reranked from {self.job.parse(SearchSettings).depth(True):,}"
        precision = "exact" if inputs.reranker or inputs.model is None else "estimated"
        lines = {"Neighbours": each} | ({} if count is None else {"Pairs": f"{count:,}"})
        lines |= {"Metric": self.space.metric}
        lines["Distances"] = f"{precision}, for {inputs.exact.description}"
        if "recall" in searched:
            lines["Recall"] = _recall_text(searched, precision)
        return lines

    def _join(self, wanted: Wanted, stack: ExitStack) -> Joined:
        job, inputs, space = self.job, self.inputs, self.space
        is_self, table = job.options["self"], inputs.stored.table
        n_stored = self.n_queries if is_self else table.count()
        if inputs.reranker:
            job.record.note("A join compares the original vectors themselves, with no shortlist.")
            job.record.step("Finding the original vectors")
            table = stack.enter_context(matched(inputs.stored, n_stored, inputs.reranker))
        format = RowFormat(points=space.stored_points)
        queries = stored = Side(table, inputs.stored.ids, format, n_stored)
        if not is_self:
            format = RowFormat(points=space.query_points)
            if inputs.model is not None and not inputs.reranker:
                format = RowFormat(shipped=space.query_points)
            queries = Side(inputs.queries.table, inputs.queries.ids, format, self.n_queries).named()
        wanted = Wanted(wanted.k and min(wanted.k, max(1, n_stored)), wanted.max_score, is_self)
        recall, seed = job.options["recall"], job.options["seed"]
        recall = None if recall == 1 else recall
        tuner = Tuner(stored, queries, wanted, space.metric, recall, seed, job.record)
        joined = join(tuner, space)
        inputs.rows.check_bad_rows()
        self._record(joined.figures)
        return joined

    def _by_blocks(self, wanted: Wanted) -> Iterator[pa.Table]:
        """Yield the pairs of each block of queries, which costs a pass over the stored rows."""
        job, inputs, reranker = self.job, self.inputs, self.inputs.reranker
        job.record.step("Reading the queries")
        vectors, *ids = search.collect(inputs.queries)
        inputs.rows.check_bad_rows()
        labels = dict(zip(inputs.queries.ids, ids, strict=True))
        labels = labels or {ROW: pa.array(range(vectors.shape[0]))}
        if reranker:
            wanted = Wanted(job.parse(SearchSettings).depth(True))
        has_dropped_zeros, dense_width = False, reranker.exact.dense_width if reranker else 0
        for part in search.blocks(vectors, wanted.depth, dense_width):
            job.record.step(f"Searching for queries {part.start + 1:,} to {part.stop:,}")
            best = search.search(inputs.stored, inputs.space, vectors[part], wanted)
            if reranker:
                job.record.step("Reranking by the original vectors")
                best, has_dropped = reranker.best(vectors[part], best, job.options["k"])
                has_dropped_zeros |= has_dropped
            named = {name: column[part] for name, column in labels.items()}
            yield search.pair_table(best, named, inputs.stored.ids, self.space)
        if has_dropped_zeros:
            job.record.note("Skipped shortlisted rows whose original vector is all zeros.")
        self._record(Probing().figures)

    def _record(self, figures: Json) -> None:
        record, inputs = self.job.record, self.inputs
        if (counts := inputs.stored.table.counts).bad and inputs.stored is not inputs.queries:
            record.note(f"Skipped bad stored rows: {counts.reasons}.")
        searched = {"rows": counts.good, "metric": self.space.metric}
        searched["distances_between"] = inputs.exact.description
        if self.job.options["recall"] is not None:
            searched |= figures
            if self.job.settings.output is None:
                record.note(f"The recall is {_recall_text(searched, '')}.")
        record.content |= {"model": inputs.model and inputs.model.describe(), "searched": searched}


def _recall_text(searched: Json, precision: str) -> str:
    if not searched["n_queries"]:
        return "1, since every pair that could be among them was compared"
    (low, high), share = searched["interval"], searched["share_compared"]
    of = " of an exhaustive search of the stored rows" if precision == "estimated" else ""
    return (
        f"{searched['recall']:.3f}{of} (95% interval {low:.3f} to {high:.3f}, on "
        f"{searched['n_queries']:,} queries), comparing {share:.1%} of the pairs"
    )


def _collected(pairs: Joined) -> pa.Table:
    tabulate = pairs.tabulate
    tables = pairs.shuffle.fold(lambda _, sent: list(tabulate(sent)), list.__add__)
    order = [(name, "ascending") for name in pairs.schema.names if name.startswith("query_")]
    return pa.concat_tables(tables or [pairs.schema.empty_table()]).sort_by(order)
