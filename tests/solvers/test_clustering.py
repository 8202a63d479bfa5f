import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from jlspark import InputError
from jlspark.solvers import clustering
from jlspark.solvers.clustering import KMeansSettings, Totals
from jlspark.solvers.kmeans_model import KMeansModel, Nearest


@given(st.integers(1, 6), st.integers(0, 50), st.sampled_from([0, 1e9]))
def test_totals_match_explicit_distances_for_mixed_batches(k, cut, mean):
    rows = np.maximum(np.random.default_rng(cut).normal(size=(50, 7)), 0)
    rows[:, 0] += mean
    centers = rows[:k] + 0.25
    squares = cdist(rows, centers, "sqeuclidean")
    halves = sparse.csr_matrix(rows[:cut]), rows[cut:]
    first, second = (clustering.totals([h], centers, 7) for h in halves)
    members = np.eye(k)[squares.argmin(axis=1)].T
    for found in (first + second, clustering.totals(halves, centers, 7)):
        assert found.cost == pytest.approx(squares.min(axis=1).sum(), rel=1e-12)
        assert np.array_equal(found.sizes, members.sum(axis=1))
        np.testing.assert_allclose(found.sums, members @ rows)


def test_projected_rows_are_assigned_and_original_rows_are_summed():
    rows = np.array([[0.0, 100], [1, 200], [9, 400]])
    found = clustering.totals([rows], np.array([[0.0], [7]]), 2, lambda batch: batch[:, :1])
    assert (found.sums.tolist(), found.cost) == ([[1, 300], [9, 400]], 5)


@pytest.mark.parametrize("width", [3, 500])
@pytest.mark.parametrize("seed", range(3))
def test_joining_finds_separate_clusters_of_very_different_sizes(width, seed):
    random = np.random.default_rng(seed)
    owners, sizes = np.arange(60) % 12, random.integers(1, 10, 60) * (1 + np.arange(60) % 12) ** 2
    means = 1000 * random.normal(size=(12, width))[owners] + random.normal(size=(60, width))
    found = clustering.join(Totals(sizes, means * sizes[:, None], 0), 12, seed)
    true = [np.average(means[owners == i], 0, sizes[owners == i]) for i in range(12)]
    assert cdist(true, found).min(axis=1).max() < 1e-8


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("far", [1e6, 1e9, 1.7e12])
def test_a_column_in_huge_units_does_not_hide_the_others(form, far):
    centers = np.array([[0, 0], [0, 9], [far, 0], [far, 9]])
    owners = np.arange(40) % 4
    rows = centers[owners] + np.random.default_rng(0).normal(size=(40, 2)) / 2
    assert np.array_equal(Nearest(centers)(form(rows)), owners)
    found = clustering.join(Totals(np.ones(40, int), rows, 0), 4, 0)
    assert cdist(centers, found).min(axis=1).max() < 1


def test_joining_groups_that_coincide_gives_finite_centres():
    found = clustering.join(Totals(np.ones(5, int), np.ones((5, 2)), 0), 3, 0)
    assert np.array_equal(found, np.ones((3, 2)))


def test_an_empty_cluster_keeps_its_centre():
    totals = Totals(np.array([2, 0]), np.array([[4.0], [0]]), 0)
    assert totals.means(np.array([[1.0], [7]])).tolist() == [[2], [7]]


def test_refusals():
    with pytest.raises(InputError, match="at most 1"):
        clustering.join(Totals(np.array([3, 0, 0]), np.ones((3, 2)), 0), 2, 0)
    with pytest.raises(InputError, match="fewer clusters"):
        KMeansSettings(1000).groups(2**20)
    with pytest.raises(InputError, match="NaN"):
        KMeansModel(np.eye(2), 0.0, np.ones(2, int), None, 2, 0).transform([np.nan, 0])
