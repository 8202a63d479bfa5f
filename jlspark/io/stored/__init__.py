"""Each kind of model as the JSON values and named arrays that the model format holds."""

from jlspark.core.matrix import Array
from jlspark.core.model import Json

Parts = tuple[Json, dict[str, Array]]
