import numpy as np
import pytest
from reference import brick_layer

from qiskit_tn_noise import TNNoiseError
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.tomography.design import design_settings


@pytest.mark.parametrize("locality", [1, 2, 3])
@pytest.mark.parametrize(("states", "choices"), [("sic", 12), ("pauli", 18)])
def test_every_run_of_sites_sees_every_setting_once(locality, states, choices):
    layers = [Layer(brick_layer(7)), Layer(brick_layer(7, 1))]
    settings = design_settings(layers, 5, states=states, depths=(0, 1), locality=locality, seed=1)
    assert (settings.depths == 0).any()
    for layer in range(2):
        own = settings.select((settings.depths == 1) & (settings.layer_indices == layer))
        codes = 3 * own.preparations + own.bases
        assert len(own) == choices**locality
        assert (codes[:, locality:] == codes[:, :-locality]).all()
        for first in range(8 - locality):
            assert len(np.unique(codes[:, first : first + locality], axis=0)) == len(own)


@pytest.mark.parametrize(("locality", "depths"), [(0, (1,)), (4, (1,)), (2, (0, 1, 2))])
def test_refusals(locality, depths):
    with pytest.raises(TNNoiseError, match="locality"):
        design_settings([Layer(brick_layer(4))], 10, states="sic", depths=depths, locality=locality)
