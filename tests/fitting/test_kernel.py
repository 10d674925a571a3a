import numpy as np
import pytest

from qiskit_tn_noise.fitting.likelihood.chain_kernel import ChainLikelihood
from qiskit_tn_noise.tomography.shots import Shots


@pytest.mark.parametrize(("bond", "shots"), [(4, 1), (4, 40), (3, 700), (7, 150)])
def test_loss_and_gradient_match_plain_products(bond, shots):
    rng = np.random.default_rng(shots)
    bits = [1, 0, 2, 0, 0, 2, 1, 3, 2, 0]
    bonds = [1, *rng.integers(2, bond + 1, len(bits) - 2), bond, 1]
    tables = [rng.random((3, 2**b, *bonds[f : f + 2])) for f, b in enumerate(bits)]
    keys, outcomes = rng.integers(3, size=(5, len(bits))), rng.integers(2, size=(5, shots, 11))
    counts = rng.integers(1, 4, size=(5, shots))
    packed = Shots.from_bits(outcomes, 11)
    likelihood = ChainLikelihood(Shots(packed.rows, packed.offsets, counts.ravel()), keys, bits)

    def plain(tables):
        vectors = np.ones((5, shots, 1, 1))
        for f, own in enumerate(np.split(outcomes, np.cumsum(bits)[:-1], axis=2)):
            vectors = vectors @ tables[f][keys[:, f, None], own @ 2 ** np.arange(bits[f])]
        return -np.sum(counts * np.log(vectors[..., 0, 0]))

    loss, gradient = likelihood(tables)
    assert loss == pytest.approx(plain(tables)) == likelihood(tables, gradient=False)[0]
    for f, table in enumerate(tables):
        step = 1e-20j * rng.normal(size=table.shape)
        slope = plain([*tables[:f], table + step, *tables[f + 1 :]]).imag
        assert np.sum(gradient[f] * step.imag) / slope == pytest.approx(1)
