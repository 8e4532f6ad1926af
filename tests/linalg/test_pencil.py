import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from tests.filters.descriptor.referee import random_system, scrambler
from torchest.linalg.pencil import analyse, balance, independent_rows, split

EPS = torch.finfo(torch.float64).eps


def structure_of(E, A, eps=EPS):
    return analyse(torch.tensor(E).double(), torch.tensor(A).double(), eps)


@given(
    seed=st.integers(0, 10_000),
    chains=st.lists(st.integers(1, 4), max_size=3),
    finite=st.integers(1, 3),
    decades=st.sampled_from([0, 10]),
)
def test_the_split_is_the_weierstrass_form_in_any_units(seed, chains, finite, decades):
    system = random_system(seed, chains, finite=finite)
    rows, cols = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, len(system.left), 1))
    E, A = (torch.tensor(rows * matrix * cols.T) for matrix in (system.E, system.A))
    structure = analyse(E, A, EPS)
    assert structure.regular and not structure.borderline
    assert structure.nilpotency == max(chains, default=0)

    parts, inverse = split(E, A, structure), np.linalg.inv(system.left)
    assert parts.transition.shape == (finite, finite)
    for k in range(3):
        response = (parts.basis @ parts.transition.matrix_power(k) @ parts.load).numpy()
        expected = system.right[:, :finite] @ np.linalg.matrix_power(system.J, k) @ inverse[:finite]
        np.testing.assert_allclose(cols * response * rows.T, expected, atol=1e-9)
    for k, term in enumerate(parts.ahead):
        expected = -system.right[:, finite:] @ np.linalg.matrix_power(system.N, k) @ inverse[finite:]
        np.testing.assert_allclose(cols * term.numpy() * rows.T, expected, atol=1e-9)


@pytest.mark.parametrize(("right", "left"), [(0, 0), (1, 0), (0, 1), (2, 3)])
def test_kronecker_blocks_make_a_pencil_singular(right, left):
    rng = np.random.default_rng(0)
    E = block_diag(np.eye(right, right + 1), np.eye(left + 1, left), 1, np.eye(2, k=1))
    A = block_diag(np.eye(right, right + 1, 1), np.eye(left + 1, left, -1), 0.5, np.eye(2))
    rows, cols = (np.array([scrambler(rng, len(E), 100) for _ in range(20)]) for _ in range(2))
    units = 10 ** rng.uniform(-10, 10, (20, len(E), 1))
    assert not structure_of(units * (rows @ E @ cols), units * (rows @ A @ cols)).regular.any()


def test_each_pencil_of_a_batch_has_its_own_structure():
    systems = [random_system(0, chains, finite=4 - sum(chains)) for chains in [(), (1, 1), (3,), (2,), (4,)]]
    structure = structure_of(np.array([s.E for s in systems]), np.array([s.A for s in systems]))
    assert structure.nilpotency.tolist() == [0, 1, 3, 2, 4]


def test_single_precision_matrices_keep_their_structure():
    systems = [random_system(seed, (3, 1)) for seed in range(30)]
    E, A = (np.array([getattr(s, name) for s in systems], np.float32) for name in "EA")
    assert (structure_of(E, A, torch.finfo(torch.float32).eps).nilpotency == 3).all()


@pytest.mark.parametrize("speck", [1e-17, 1e-100])
def test_a_negligible_entry_does_not_unbalance_the_rest(speck):
    sizes = torch.tensor([[1, 1, speck], [0, 1, 1], [speck, 0, 1]], dtype=torch.float64)
    rows, cols = balance(sizes)
    balanced = (rows * sizes * cols)[sizes == 1]
    assert balanced.min() >= 1 / 8 and balanced.max() <= 2


def test_independent_rows_skip_repeats_and_pad_with_zeros():
    projector = torch.tensor(block_diag(np.full((2, 2), 0.5), 0, 1))
    assert independent_rows(projector, 3).tolist() == [[1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
