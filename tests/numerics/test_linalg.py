import numpy as np
import pytest
from numpy.testing import assert_allclose

from mtereg.numerics.conditioning import condition
from mtereg.numerics.linalg import (
    inverse,
    singular_columns,
    symmetric_pseudo_inverse,
)

UNITS = np.array([1e-8, 1, 1e9])


@pytest.mark.parametrize("n", [200, 30_000])
@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda a, b, g: [a, b, 0.1 * a - 3 * b + 7], [2]),
        (lambda a, b, g: [1e-9 * a, 1e9 * b, a + b, a * b], [2]),
        (lambda a, b, g: [a, 0 * a + 0.1, 0 * a, b], [1, 2]),
        (lambda a, b, g: [g == 0, g == 1, a, g == 2], [3]),
        (lambda a, b, g: [g + 2000, (g + 2000) ** 2, (g + 2000) ** 3], [2]),
        (lambda a, b, g: [a, a + 1e-5 * b], []),
        (lambda a, b, g: [a, a + 1e-5 * b, b], [2]),
        (lambda a, b, g: [1e9 + a, b], []),
        (lambda a, b, g: [a, np.arange(len(a)) == 1], []),
    ],
)
def test_dependent_columns_are_those_built_from_earlier_ones(n, build, expected):
    rng = np.random.default_rng(0)
    columns = build(*rng.normal(size=(2, n)), rng.integers(3, size=n))
    assert list(condition([np.column_stack(columns).astype(float)]).dependent) == expected


def test_columns_beyond_the_number_of_rows_are_dependent():
    assert list(condition([np.random.default_rng(0).normal(size=(4, 6))]).dependent) == [3, 4, 5]


def test_inverses_do_not_depend_on_units():
    values = np.random.default_rng(0).normal(size=(20, 3))
    gram, scale = values.T @ values, np.outer(UNITS, UNITS)
    pseudo, rank = symmetric_pseudo_inverse(gram * scale)
    assert rank == 3
    assert singular_columns(gram * scale) == []
    assert_allclose(pseudo * scale, np.linalg.inv(gram))
    assert_allclose(inverse(gram * scale) * scale, np.linalg.inv(gram))


def test_a_singular_matrix_gets_a_generalised_inverse():
    a, b = np.random.default_rng(0).normal(size=(2, 20))
    values = np.column_stack([a, b, a - b]) * UNITS
    gram = values.T @ values
    pseudo, rank = symmetric_pseudo_inverse(gram)
    assert rank == 2
    assert singular_columns(gram) == [2]
    assert_allclose(gram @ pseudo @ gram, gram)
    assert symmetric_pseudo_inverse(np.zeros((2, 2)))[1] == 0
