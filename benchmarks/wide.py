"""Wide dense rows, such as activations: the three routes of `reduce`, beside scikit-learn."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.decomposition import PCA

import jlspark
from benchmarks import data
from benchmarks.accuracy import Accuracy
from benchmarks.harness import once, race, session, table, target
from jlspark.core.matrix import Array, slices
from jlspark.core.plan import TableShape
from jlspark.engines.arrow.vectors import encode_array
from jlspark.pca import routes
from jlspark.pca.settings import FitSettings

_ROWS, _WIDTH, _RANK = 12_000, 32_768, 128
_OUT = data.SCRATCH / "wide-out"
_SCRIPT, _TUNED = "scikit-learn script", "The same, with two iterations"


def features(count: int, width: int) -> Array:
    """max(0, X R), for centred Fashion-MNIST images X and a Gaussian R."""
    images = data.fashion()[:count] / 255
    weights = np.random.default_rng(0).standard_normal((784, width), np.float32)
    return np.maximum((images - images.mean(axis=0)) @ weights, 0)


def _path(count: int, width: int) -> str:
    return data.parquet(f"features-{count}-{width}", partial(features, count, width), files=8)


def _script(path: str, **options: int) -> Array:
    scores = PCA(_RANK, svd_solver="randomized", copy=False, random_state=0, **options)
    scores = scores.fit_transform(data.read(path))
    written = pa.table({"id": np.arange(len(scores)), "reduced": encode_array(scores)})
    pq.write_table(written, data.SCRATCH / "wide-script.parquet", use_dictionary=False)
    return scores


def _reduce(path: str, rank: int, engine: str, **options: object) -> jlspark.LowRankModel:
    return jlspark.reduce(path, _OUT, rank=rank, engine=engine, overwrite=True, **options).model


def _kept(centred: Array, scores: Array) -> float:
    """The mass of the rows in the span of the scores."""
    basis = np.linalg.qr(scores - scores.mean(axis=0, dtype=np.float64))[0]
    return sum(np.sum((basis.T @ centred[:, part]) ** 2) for part in slices(_WIDTH, 4096))


def _race_routes(engine: str, methods: tuple[str, ...]) -> None:
    path = _path(_ROWS, _WIDTH)
    run = partial(_reduce, path, _RANK, engine)
    works: dict[str, Callable[[], object]] = {
        _SCRIPT: partial(_script, path),
        _TUNED: partial(_script, path, iterated_power=2),
        "Direct": run,
    }
    for method in methods:
        works[f"Lifted, `{method}`"] = partial(run, method=method)
        works[f"Not lifted, `{method}`"] = partial(run, method=method, lift=False)
    results, rows = race(works, 2), data.read(path)
    centred = rows - rows.mean(axis=0, dtype=np.float64).astype(np.float32)
    script, total = results[_SCRIPT], float(np.sum(centred**2, dtype=np.float64))
    reference, lines, figures = _kept(centred, script.result), [], {}
    for name, timing in results.items():
        model, certified, estimate = timing.result, "", ""
        if isinstance(model, np.ndarray):
            kept = _kept(centred, model)
        elif model.settings.lift:
            kept = float(
                np.sum((centred @ model.components.T.astype(np.float32)) ** 2, dtype=float)
            )
            certified = f"{model.error_ratio:.3f}"
        else:
            kept = _kept(centred, model.transform(rows))
            estimate = f"{model.describe()['input_variance_kept']:.1%} for {kept / total:.1%}"
        speed, share = figures[name] = script.seconds / timing.seconds, kept / reference
        lines.append([name, timing.seconds, speed, f"{share:.2%}", certified or estimate])
        lines[-1].append(timing.memory)
    header = ["Work", "Seconds", "Speed", "Variance", "Certified, or estimate", "Peak MiB"]
    table(f"{_ROWS:,} x {_WIDTH:,} to {_RANK}, engine {engine}", header, lines)
    goals = {"Direct": (1, 0), "Lifted, `srht`": (1.5, 0.998), "Not lifted, `srht`": (2.5, 0.98)}
    for name, (speed, share) in goals.items():
        target(f"{name}: speed over the script", figures[name][0], least=speed)
        if share:
            target(f"{name}: variance over the script's", figures[name][1], least=share)


def local() -> None:
    _race_routes("local", ("srht", "fjlt", "gaussian"))


def on_spark() -> None:
    with session():
        _race_routes("spark", ("srht",))


def million_columns() -> None:
    """Rank 256 of 1,024 dense rows of 2^20 values, in row groups of 64 MiB."""
    count, width, folder = 1024, 2**20, data.SCRATCH / "million-columns"
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    directions = random.standard_normal((300, width), np.float32)
    for part in slices(count, 64):
        scores = random.standard_normal((64, 300), np.float32) / np.arange(1, 301, dtype="f") ** 0.5
        data.write(folder / f"{part.start:05}.parquet", scores @ directions, id=np.r_[part])
    del directions
    with session():
        timing = once(partial(_reduce, str(folder), 256, "spark", method="srht", lift=False))
    stored = sum(file.stat().st_size for file in Path(_OUT, "_model").iterdir()) / 2**20
    line = [timing.seconds, timing.memory, f"{stored:.0f}"]
    table(f"{count:,} x {width:,} to 256, not lifted", ["Seconds", "Peak MiB", "Model MiB"], [line])
    target("A worker's peak GiB", timing.peak["worker"] / 2**30, most=2)
    shutil.rmtree(folder)


def one_pass() -> None:
    """The certificate of one pass, on 2,048 features."""
    rows, lines = features(60_000, 2048), []
    accuracy, fit = Accuracy(rows, 20), partial(jlspark.fit, rank=20, sketch_size=64)
    daily, *days = np.split(rows, 30)
    daily = fit(daily)
    for number, day in enumerate(days):
        daily = jlspark.update(daily, day, batch_id=str(number))
    models = {
        "One pass": fit(rows),
        "Half, then an update": jlspark.update(fit(rows[:30_000]), rows[30_000:], batch_id="rest"),
        "30 daily updates": daily,
        "30 models, merged": jlspark.merge([fit(day) for day in np.split(rows, 30)]),
    }
    for name, model in models.items():
        lines.append([name, f"{accuracy.ratio(model.components):.5f}", f"{model.error_ratio:.3f}"])
    table("60,000 x 2,048, rank 20, sketch size 64", ["Fit", "Error", "Certified"], lines)
    for name in list(models)[:2]:
        target(f"{name}: certified", models[name].error_ratio, most=1.06)


def route_costs() -> None:
    """What `plan` estimates for one core, beside the local engine's time on two."""
    shapes = (12_000, 32_768, 128), (12_000, 32_768, 20), (4000, 65_536, 256), (48_000, 8192, 64)
    lines = []
    for count, width, rank in (*shapes, (48_000, 4096, 128)):
        run = partial(_reduce, _path(count, width), rank, "local")
        options = {}, {"method": "srht"}, {"method": "srht", "lift": False}
        measured = race({str(one): partial(run, **one) for one in options}, 1).values()
        planned = routes.compare(TableShape(count, width, None, True), FitSettings(rank))
        pairs = zip(planned, measured, strict=True)
        cells = [f"{route.core_seconds / 2:.1f} / {timing.seconds:.1f}" for route, timing in pairs]
        lines.append([f"{count:,} x {width:,} to {rank}", *cells])
    table("Seconds, planned / measured", ["Shape", "Direct", "Lifted", "Not lifted"], lines)
