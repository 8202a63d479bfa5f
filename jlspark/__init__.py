"""Random projections and certified PCA for Apache Spark. Importing this starts no JVM.

Start with `fit`, which returns a PCA model, or `reduce`, which also writes the reduced rows. Both
take a path, a Spark DataFrame, an array or another library's table. `load` opens a stored model.
`jlspark.ml` has estimators for Spark ML, and `jlspark.sklearn` for scikit-learn.

>>> import jlspark
>>> model = jlspark.fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
>>> model.transform([[2, 5]]).round(6).tolist()
[[2.0]]
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from jlspark._lazy import alias_module, lazy_exports
from jlspark._version import __version__ as __version__

if TYPE_CHECKING:
    from jlspark.core.errors import InputError as InputError
    from jlspark.models.base import Model as Model
    from jlspark.pca.model import LowRankModel as LowRankModel
    from jlspark.pca.sketch.stream import FrequentDirections as FrequentDirections
    from jlspark.projections.base import Projection as Projection
    from jlspark.projections.choice import min_dim as min_dim
    from jlspark.projections.choice import projection as projection
    from jlspark.projections.model import ProjectionModel as ProjectionModel
    from jlspark.search.compact import compact as compact
    from jlspark.search.compact import int8_distances as int8_distances
    from jlspark.search.compact import sign_angles as sign_angles
    from jlspark.search.compact_model import CompactModel as CompactModel
    from jlspark.search.encoder import Encoder as Encoder
    from jlspark.solvers.kmeans_model import KMeansModel as KMeansModel
    from jlspark.solvers.probes import freivalds as freivalds
    from jlspark.solvers.probes import trace as trace
    from jlspark.solvers.regression_model import RegressionModel as RegressionModel
    from jlspark.solvers.row_sketch import RowSketch as RowSketch
    from jlspark.workflows.encode import encode as encode
    from jlspark.workflows.encode import encoder as encoder
    from jlspark.workflows.evaluate import evaluate as evaluate
    from jlspark.workflows.fit import fit as fit
    from jlspark.workflows.fit import update as update
    from jlspark.workflows.job.run import JobResult as JobResult
    from jlspark.workflows.kmeans import kmeans as kmeans
    from jlspark.workflows.merge import merge as merge
    from jlspark.workflows.models import load as load
    from jlspark.workflows.models import save as save
    from jlspark.workflows.neighbors import neighbors as neighbors
    from jlspark.workflows.project import project as project
    from jlspark.workflows.reduce import reduce as reduce
    from jlspark.workflows.solvers import check_product as check_product
    from jlspark.workflows.solvers import lstsq as lstsq
    from jlspark.workflows.solvers import matmul as matmul
    from jlspark.workflows.solvers import sketch_rows as sketch_rows
    from jlspark.workflows.transform import transform as transform
else:  # each name above is imported on first use
    __all__, __getattr__, __dir__ = lazy_exports(
        {
            "_version": "__version__",
            "core.errors": "InputError",
            "models.base": "Model",
            "pca.model": "LowRankModel",
            "pca.sketch.stream": "FrequentDirections",
            "projections.base": "Projection",
            "projections.choice": "min_dim projection",
            "projections.model": "ProjectionModel",
            "search.compact": "compact int8_distances sign_angles",
            "search.compact_model": "CompactModel",
            "search.encoder": "Encoder",
            "solvers.kmeans_model": "KMeansModel",
            "solvers.probes": "freivalds trace",
            "solvers.regression_model": "RegressionModel",
            "solvers.row_sketch": "RowSketch",
            "workflows.encode": "encode encoder",
            "workflows.evaluate": "evaluate",
            "workflows.fit": "fit update",
            "workflows.job.run": "JobResult",
            "workflows.kmeans": "kmeans",
            "workflows.merge": "merge",
            "workflows.models": "load save",
            "workflows.neighbors": "neighbors",
            "workflows.project": "project",
            "workflows.reduce": "reduce",
            "workflows.solvers": "check_product lstsq matmul sketch_rows",
            "workflows.transform": "transform",
        }
    )

alias_module("api")
alias_module("api.codes", Evaluation="search.evaluation.Evaluation")
alias_module("codes")
alias_module("codes.encoder", Trial="search.encoder.SampleRecall")
alias_module("codes.evaluation", Recall="search.evaluation.Recall")
alias_module(
    "pca.frequent_directions",
    FrequentDirections="pca.sketch.stream.FrequentDirections",
    Stream="pca.sketch.stream.SketchStream",
)
