"""Least squares on columns that depend on each other, in very different units."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jlspark
from tests.solvers.test_least_squares import optimum, solve

MODES = [{"exact": True}, {"exact": True, "parts": 7}, {}, {"precise": True}]


def rmse(model, rows, labels):
    return np.sqrt(np.mean((model.transform(rows) - labels) ** 2))


def shortest(base, mixing, units, labels):
    """For the rows base @ mixing * units, in 120 digits. `base` has independent columns."""
    with mpmath.workdps(120):
        B = mpmath.matrix(np.column_stack([base, np.ones(len(base))]).tolist())
        fit = mpmath.lu_solve(B.T * B, B.T * mpmath.matrix(labels.tolist()))
        M = mpmath.matrix(mixing.tolist()) * mpmath.diag(units.tolist())
        x = M.T * mpmath.lu_solve(M * M.T, fit[: len(mixing), 0])
        return np.array(x.tolist(), float).ravel(), np.array((B * fit).tolist(), float).ravel()


def dependent(seed, rank, extra):
    """Independent columns, and how to mix a few of them into each of `rank + extra` columns."""
    random = np.random.default_rng(seed)
    base = random.normal(size=(60, rank)) + random.integers(0, 3, rank)
    weights = random.integers(-2, 3, (rank, extra)) * (random.random((rank, extra)) < 0.5)
    mixing = random.permutation(np.column_stack([np.eye(rank), weights]), axis=1)
    labels = base @ random.normal(size=rank) + 0.1 * random.normal(size=60)
    return base, mixing, 10 ** random.uniform(-10, 10, rank + extra), labels


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(0, 4), st.booleans())
def test_units_across_twenty_orders_change_neither_the_rank_nor_the_fit(seed, rank, extra, precise):
    base, mixing, units, labels = dependent(seed, rank, extra)
    rows, (_, fitted) = base @ mixing * units, shortest(base, mixing, units, labels)
    model = solve(rows, labels, parts=1 + seed % 3, exact=True, precise=precise)
    assert model.rank == rank
    assert np.linalg.norm(model.transform(rows) - fitted) < 1e-8 * np.linalg.norm(labels)
    assert model.rmse == pytest.approx(np.sqrt(np.mean((fitted - labels) ** 2)), rel=1e-6)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 4))
def test_the_solution_is_the_shortest_in_any_units(seed, rank, extra):
    base, mixing, units, labels = dependent(seed, rank, extra)
    x, _ = shortest(base, mixing, units, labels)
    found = solve(base @ mixing * units, labels, exact=True).coefficients
    assert np.linalg.norm(found - x) < 1e-8 * np.linalg.norm(x)
    assert np.linalg.norm((found - x) * units) < 1e-6 * np.linalg.norm(x * units)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("tick", [1e-3, 1, 1e3, 1e6], ids=["s", "ms", "us", "ns"])
def test_times_with_their_difference_beside_a_full_one_hot(tick, mode):
    random, count = np.random.default_rng(0), 20_000
    start = np.sort(1_700_000_000_000 + random.integers(0, 3e10, count))
    duration, kinds = random.integers(6e4, 36e5, count), np.eye(4)[random.integers(0, 4, count)]
    place = random.normal([40.7, -74], 0.05, (count, 2))
    labels = 1e-5 * duration + (place - [40.7, -74]) @ [30, -20] + kinds @ [1, 2, 3, 4]
    labels += random.normal(size=count)
    times = np.column_stack([start, start + duration, duration]) * tick
    rows = np.column_stack([times, place, kinds])
    model = solve(rows, labels, **mode)
    assert model.rank == 7
    assert (model.rmse, rmse(model, rows, labels)) == pytest.approx((1, 1), abs=0.04)
    np.testing.assert_allclose(model.coefficients[:3] * tick * 3e5, [-1, 1, 2], rtol=0.01)
    assert abs(model.coefficients[5:].sum()) < 1e-9


def test_the_fit_is_not_given_up_for_a_shorter_solution():
    random = np.random.default_rng(0)
    start = 2.0**60 + 256.0 * random.integers(0, 2**46, 2000)
    duration = 256.0 * random.integers(0, 2**14, 2000)
    rows = np.column_stack([start, start + duration, duration])
    labels = duration + random.normal(size=2000)
    model = jlspark.lstsq(rows, labels)
    assert model.rank == 2 and rmse(model, rows, labels) < 1.05


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, lambda X: X.astype(np.float64)])
@pytest.mark.parametrize(("width", "noise"), [(5, 1), (5, 0), (60, 1)])
@pytest.mark.parametrize("mode", MODES[::3])
def test_float32_shares_that_sum_to_one_get_the_shortest_solution(form, width, noise, mode):
    random = np.random.default_rng(0)
    shares = random.dirichlet(np.ones(width), 6000)
    labels = shares @ np.arange(width) + noise * random.normal(size=6000)
    model = solve(form(shares.astype(np.float32)), labels, **mode)
    x = optimum(shares, labels)[0]
    assert model.rank == width - 1
    np.testing.assert_allclose(model.coefficients, x - x.mean(), atol=1e-4)


def test_the_last_bits_of_a_float32_column_count_only_if_the_label_follows_them():
    random = np.random.default_rng(0)
    rows = (random.normal(size=(3000, 3)) + np.array([0, 4e6, 4e6])).astype(np.float32)
    labels = rows[:, 0] + 2 * (rows[:, 1] - np.float32(4e6)) + random.normal(size=3000)
    model = jlspark.lstsq(rows, labels)
    assert model.rank == 2
    np.testing.assert_allclose(model.coefficients, [1, 2, 0], atol=0.06)
