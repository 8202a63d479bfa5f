"""Run the benchmarks: `python -m benchmarks [CASE ...]`. Each case has a process of its own."""

from __future__ import annotations

import os
import platform
import subprocess
import sys
from importlib import metadata

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
#: Each case's function, and what it adds to the environment.
CASES = {
    "catalog": ("routes.catalog_job", {}),
    "hadamard": ("kernels.hadamard", _ONE_THREAD),
    "methods": ("kernels.methods", _ONE_THREAD),
    "sketch": ("kernels.sketch", _ONE_THREAD),
    "slow-spectrum": ("kernels.slow_spectrum", {}),
    "one-pass": ("wide.one_pass", {}),
    "routes-local": ("wide.local", {}),
    "routes-spark": ("wide.on_spark", {}),
    "route-costs": ("wide.route_costs", {}),
    "million-columns": ("wide.million_columns", {}),
    "sampling": ("kernels.sampling", {}),
    "sparse-projection": ("kernels.sparse_projection", _ONE_THREAD),
    "embeddings": ("routes.fits", {}),
    "connect": ("routes.over_connect", {}),
    "lazy-transform": ("routes.lazy_transform", {}),
    "embeddings-local": ("embeddings.local", {}),
    "arrays": ("embeddings.arrays", {}),
    "local-cold": ("local.cold", {}),
    "local-longer": ("local.longer", {}),
    "streams": ("local.streams", {}),
    "text-cold": ("text.cold", {}),
    "text-scaling": ("text.scaling", {}),
    "text-spark": ("text.on_spark", {}),
    "fashion": ("pca.fashion", {}),
    "wide": ("pca.wide", {}),
    "wordnet": ("pca.wordnet", {}),
    "project": ("jobs.project", {}),
    "updates": ("jobs.updates", {}),
    "partitions": ("scale.partitions", {}),
    "regression": ("solvers.regression", {}),
    "kmeans": ("solvers.kmeans", {}),
    "rabitq": ("search.rabitq", {}),
    "product-codes": ("search.product", {}),
    "neighbors": ("search.neighbors", {}),
    "self-join": ("join.self_join", {}),
    "near-duplicates": ("join.near_duplicates", {}),
    "join-interval": ("join.coverage", {}),
}
#: `make benchmark-stores` runs these on Spark 3.5. Hadoop's S3 client fits that release, and its
#: driver keeps the most for each task.
STORE_CASES = {
    "requests": ("stores.main", {}),
    "s3": ("routes.from_s3", {}),
    "tasks": ("tasks.main", {}),
}


def main(names: list[str]) -> int:
    cases = CASES | STORE_CASES
    if not cases.keys() >= set(names):
        print(f"Choose from: {', '.join(cases)}", file=sys.stderr)
        return 2
    packages = (
        "pyspark",
        "numpy",
        "scipy",
        "pyarrow",
        "numba",
        "scikit-learn",
        "fht_cpu",
        "faiss-cpu",
    )
    found = (package for name in packages for package in metadata.distributions(name=name))
    versions = ", ".join(f"{package.name} {package.version}" for package in found)
    print(f"{os.cpu_count()} cores, {platform.machine()}; {versions}.")
    print("Peak memory is of this process / the JVM / the largest Python worker.")
    # A BLAS that is pinned to an older processor's code would slow jlspark's peers.
    free = {
        k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    }
    failed = 0
    for name in names or CASES:
        function, added = cases[name]
        script = f"import benchmarks.{function.partition('.')[0]}; benchmarks.{function}()"
        print(f"\n## {name}", flush=True)
        failed |= subprocess.run([sys.executable, "-c", script], env=free | added).returncode != 0
    return failed


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
