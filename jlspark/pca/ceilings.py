"""Upper bounds on the eigenvalues of G = A^T A from a further pass. They bound T from below."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.special import gammaincinv

from jlspark.core import linalg
from jlspark.core.blocks import spread, union
from jlspark.core.matrix import Array, squared_norm
from jlspark.pca import refinement, summaries
from jlspark.pca.refinement import Moments
from jlspark.pca.sketch import Sketch
from jlspark.pca.sparse_sketch import FAILURE

PROBES = 64
#: How fast the part of G that a lift misses may fall off along its stronger directions.
_FALLS = (0.0, 0.5, 1.0)


def second_order(sums: Moments, basis: Array, sketch: Sketch) -> Array:
    """From the moments along `basis`, V, which spans the sketch's rows.

    Off V, G is at most the sketch's error bound. So with H = V^T G V and E = G V - V H, its
    eigenvalues are at most those of [[H, R^T], [R, bound * I]], where R^T R = E^T E.
    """
    columns, count = union(sums.columns, sketch.columns), basis.shape[1]
    off = spread(sums.cross, sums.columns, columns, sums.width)
    off = (off - sums.gram @ spread(basis.T, sketch.columns, columns, sums.width)) / sums.total
    values, vectors = np.linalg.eigh(off @ off.T)
    root = sums.total * (vectors * np.sqrt(np.maximum(values, 0) + linalg.EPS * values[-1])).T
    bound = min(sketch.error_bound, sums.total - float(sums.gram.trace()) + sums.rounding)
    joined = np.block([[sums.gram, root.T], [root, bound * np.eye(count)]])
    return np.asarray(np.linalg.eigvalsh(joined)[::-1][:count] + 2 * sums.rounding)


def probed(sums: Moments, lifted: Sketch) -> tuple[Sketch, Array | None]:
    """The lifted sketch B with a bound on M = G - B^T B, from its last `PROBES` scores, A P.

    P is Gaussian and B does not depend on it. So for any W chosen from B, ||W M|| is at most
    ||W M P|| over the least likely length of a unit vector's image, and then M <= ||W M|| W^-1.
    """
    offset = linalg.rounding(sums.weight * squared_norm(sums.mean), sums.n_rows)
    if not len(lifted.rows) or lifted.discarded < 1e4 * (lifted.cancelled + offset):
        return lifted, None
    count = len(sums.gram) - PROBES
    images = refinement.whitening(sums.gram[:count, :count])[0] @ sums.gram[:count, count:]
    missed = (sums.cross[count:] - images.T @ lifted.rows) / sums.total
    top = summaries.spectrum(lifted, min(lifted.rows.shape))
    gram, inside = missed @ missed.T, missed @ top.directions
    shortest = 2 * gammaincinv(PROBES / 2, FAILURE / len(_FALLS)) / PROBES
    values = np.maximum(top.values, 1e-6 * top.values[0])
    norms, ceilings = [], []
    for fall in _FALLS:
        shares = (values[-1] / values) ** fall
        stressed = gram + (inside * (shares**-2 - 1)) @ inside.T
        norms.append(sums.total * math.sqrt(max(0, np.linalg.eigvalsh(stressed)[-1]) / shortest))
        ceilings.append(np.maximum(np.sort(top.values + norms[-1] * shares)[::-1], norms[-1]))
    bounded = replace(lifted, residual=min(lifted.residual, norms[0]), failure=FAILURE)
    return bounded, np.min(ceilings, axis=0) + top.rounding
