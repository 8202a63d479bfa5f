import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from jlspark import InputError, RowSketch
from jlspark.solvers.row_sketch import METHODS

ROWS = np.random.default_rng(0).normal(size=(60, 5)) * np.linspace(0, 3, 60)[:, None] + 0.5
ROWS[7] = 0


@pytest.mark.parametrize("method", METHODS)
def test_merged_sketches_are_unbiased_with_the_known_variance(method):
    def gram(seed):
        first = RowSketch(8, method, 2 * seed).update(ROWS[:45])
        rows = first.merge(RowSketch(8, method, 2 * seed + 1).update(ROWS[45:])).matrix
        return rows.T @ rows

    errors, true = np.array([gram(seed) for seed in range(500)]) - ROWS.T @ ROWS, ROWS.T @ ROWS
    assert np.all(np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(500))
    masses = np.sum(ROWS**2, axis=1)
    variance = masses.sum() ** 2 + np.sum(true**2) - 2 * np.sum(masses**2)
    if method == "sampling":
        variance = masses.sum() ** 2 - np.sum(true**2)
    assert np.sum(errors**2) / 500 == pytest.approx(variance / 8, rel=0.15)


@given(st.sampled_from(METHODS), st.integers(1, 200), st.integers(0, 60))
def test_batches_and_storage_do_not_matter(method, size, cut):
    whole = RowSketch(size, method).update(ROWS)
    pieces = RowSketch(size, method).update(sparse.csr_matrix(ROWS[:cut])).update(ROWS[cut:])
    np.testing.assert_allclose(pieces.matrix, whole.matrix, atol=1e-12)
    assert pieces.n_rows == 60 and pieces.matrix.shape == (size, 5)


def test_each_method_has_its_defining_matrix():
    hashing, signs, sampling = (RowSketch(4, m).update(np.eye(9)).matrix for m in METHODS)
    assert set(np.abs(hashing).ravel()) == {0, 1} and np.all(np.abs(hashing).sum(axis=0) == 1)
    assert set(signs.ravel()) == {-0.5, 0.5}
    assert set(sampling.ravel()) == {0, 1.5} and np.all(sampling.sum(axis=1) == 1.5)


@pytest.mark.parametrize("method", METHODS)
def test_rows_of_zeros_give_zeros(method):
    assert not RowSketch(3, method).update(np.zeros((4, 2))).matrix.any()


def test_bits_are_never_used_twice():
    first = RowSketch(64, "signs").update(np.eye(2)[:1])
    with pytest.raises(InputError, match="seed of its own"):
        first.merge(RowSketch(64, "signs").update(np.eye(2)))
    later = RowSketch(64, "signs").merge(first).update(np.eye(2)[1:]).matrix
    assert abs(later[:, 0] @ later[:, 1]) < 0.5


def test_refusals_leave_the_sketch_as_it_was():
    sketch = RowSketch(4).update(ROWS)
    before = sketch.matrix
    for step, message in [
        (lambda: sketch.update([[np.nan] * 5]), "NaN"),
        (lambda: sketch.update(np.ones((1, 6))), "6 wide"),
        (lambda: sketch.merge(RowSketch(5)), "one sketch_size"),
        (lambda: sketch.merge(RowSketch(4, seed=1).update(np.eye(2))), "same columns"),
        (lambda: RowSketch(4, "hash"), "Did you mean 'hashing'"),
        (lambda: RowSketch(10**9).update(ROWS), "smaller sketch"),
    ]:
        with pytest.raises(InputError, match=message):
            step()
    assert np.array_equal(sketch.matrix, before) and sketch.n_rows == 60
