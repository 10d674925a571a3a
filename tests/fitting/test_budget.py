"""The learning budget of a value follows its light cone."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_tn_noise.fitting.solver.layout import initial_parameters, lower_bounds
from qiskit_tn_noise.fitting.update import budget
from qiskit_tn_noise.fitting.update.profile_parameters import terms_of
from qiskit_tn_noise.fitting.update.region import Region
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.numerics.graph import Graph
from qiskit_tn_noise.tomography.design import CALIBRATION_GROUP, Group

FEWEST = {Group(0, 1): 100.0, Group(0, 8): 100.0, CALIBRATION_GROUP: 100.0}


def chain(width, gates, cone):
    """Noise that differs on every qubit, and a value that decays with the rates on ``cone``."""
    circuit = QuantumCircuit(width)
    for site in gates:
        circuit.cx(site + 1, site)
    layers, graph = [Layer(circuit)], Graph.path(width)
    blank = initial_parameters(graph, layers, "local", None)
    rng = np.random.default_rng(0)
    draws = rng.uniform(0.2, 1, len(blank.values))
    values = np.where(lower_bounds(blank) == 0, blank.values * draws, 0.01 * draws)
    gradient = np.zeros(len(values))
    for index, term in enumerate(terms_of(blank)):
        gradient[index] = 500 * (term.name[0] == "S" and set(term.sites) <= set(cone))
    return Region(replace(blank, values=values), layers, graph, gradient[None])


def test_a_region_keeps_its_gates_and_its_noise():
    # Sites 4 to 8 are idle, and pair up differently once site 4 is gone.
    whole = chain(14, [0, 2, 9, 12], [7])
    assert whole.light_cone() == list(range(4, 10))
    part = whole.on_sites(range(5, 13))
    assert part.layers[0].couplers == ((4, 5),)
    np.testing.assert_array_equal(part.layers[0].bricks[0].ptm, whole.layers[0].bricks[2].ptm)
    value_of = dict(zip(terms_of(whole.parameters), whole.parameters.values, strict=False))
    for (layer, sites, name), value in zip(
        terms_of(part.parameters), part.parameters.values, strict=False
    ):
        assert value == value_of[layer, tuple(site + 5 for site in sites), name]
    np.testing.assert_array_equal(part.parameters.spam().povms, whole.parameters.spam().povms[5:13])
    assert part.gradients @ part.parameters.values == pytest.approx(
        whole.gradients @ whole.parameters.values
    )


def test_the_work_is_that_of_the_light_cone_and_the_shots_those_of_the_whole(monkeypatch):
    widths, information = [], budget.information_by_group

    def counted(parameters, *others, **options):
        widths.append(parameters.num_qubits)
        return information(parameters, *others, **options)

    monkeypatch.setattr(budget, "information_by_group", counted)
    short, long = (chain(width, range(0, width, 2), range(6, 10)) for width in (16, 100))
    found = budget.needed_shots(short, FEWEST)
    budget.needed_shots(long, FEWEST)
    monkeypatch.setattr(Region, "light_cone", lambda region: range(region.graph.num_sites))
    expected = budget.needed_shots(short, FEWEST)
    assert widths == [8, 8, 16]
    # The pilot's 96 random settings are other ones, which moves the information by about a tenth.
    assert sum(found.values()) == pytest.approx(sum(expected.values()), rel=0.25)
    assert sum(found.values()) > 10 * sum(FEWEST.values())


def test_a_value_that_no_noise_changes_needs_only_the_fewest_shots():
    assert budget.needed_shots(chain(4, [0, 2], []), FEWEST) == FEWEST
