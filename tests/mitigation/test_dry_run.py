"""What a dry run shows, and when a call takes over its work."""

import copy

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_tn_noise import TEMEstimator, TNNoiseError
from qiskit_tn_noise.mitigation.maps import Maps
from qiskit_tn_noise.mitigation.pipeline import planning
from qiskit_tn_noise.simulation import ProfileSimulator, brickwork_layers, realistic_noise


def circuit(width=3, first=0):
    own = QuantumCircuit(width)
    own.ry(Parameter("a"), first)
    own.cx([first, first + 1], [first + 1, first + 2])
    return own


def pubs(angle=0.4, observable="ZII", precision=0.1):
    return [(circuit(), observable, [angle], precision)]


@pytest.fixture
def noise():
    return realistic_noise(brickwork_layers(3), seed=1)


@pytest.fixture
def planned(monkeypatch):
    """An entry for each PUB that is planned."""
    calls, plan_pub = [], planning.plan_pub
    monkeypatch.setattr(planning, "plan_pub", lambda *own: calls.append(own) or plan_pub(*own))
    return calls


@pytest.mark.parametrize("method", ["auto", "amplified"])
@pytest.mark.parametrize("learns", [True, False])
def test_a_call_after_its_dry_run_is_the_same_and_is_not_planned(noise, planned, learns, method):
    def estimator():
        backend = ProfileSimulator(noise, engine="numpy")
        return TEMEstimator(backend, None if learns else noise, seed=1, method=method)

    own = estimator()
    (cost,) = own.dry_run(pubs())
    assert own.dry_run(pubs()) == [cost]
    (result,) = own.run(pubs()).result()
    assert len(planned) == 1
    (expected,) = estimator().run(pubs()).result()
    assert (result.data.evs, result.data.stds) == (expected.data.evs, expected.data.stds)


def test_no_map_is_computed_twice(noise, monkeypatch):
    estimator = TEMEstimator(ProfileSimulator(noise, engine="numpy"), noise)
    estimator.dry_run(pubs())
    computed, run = [], Maps.run

    def counted(self, label, function, tasks, total):
        computed.extend([label] * total)
        return run(self, label, function, tasks, total)

    monkeypatch.setattr(Maps, "run", counted)
    asked = pubs()
    asked[0][0].metadata = {"step": 1}
    assert estimator.run(asked).result()[0].metadata["circuit_metadata"] == {"step": 1}
    assert computed == ["Values"]


@pytest.mark.parametrize(
    "change", ["angle", "observable", "precision", "gate", "shots", "profile", "copy"]
)
def test_any_change_is_planned_anew(noise, planned, change):
    estimator = TEMEstimator(ProfileSimulator(copy.deepcopy(noise), engine="numpy"), noise)
    asked = pubs(precision=None)
    estimator.dry_run(asked)
    if change == "gate":
        asked[0][0].x(2)
    elif change == "shots":
        estimator.options.default_shots = 500
    elif change == "profile":
        noise.spam = realistic_noise(brickwork_layers(3), seed=2).spam
    elif change == "copy":
        estimator = copy.deepcopy(estimator)
    else:
        other = {"angle": 1.0, "observable": "IZI", "precision": 0.2}
        asked = pubs(**{"precision": None, change: other[change]})
    estimator.run(asked).result()
    assert len(planned) == 2


def test_so_is_a_call_after_a_calibration_or_after_learning(planned):
    backend, asked = FakeManilaV2(), [(circuit(5, 1), "IZIII", [0.4], 0.1)]
    estimator = TEMEstimator(backend, seed=1)
    (before,) = estimator.dry_run(asked)
    worse = InstructionProperties(backend.target["cx"][2, 3].duration, 0.2)
    backend.target.update_instruction_properties("cx", (2, 3), worse)
    (after,) = estimator.dry_run(asked)
    assert len(planned) == 2 and after.sampling_overhead > before.sampling_overhead
    assert after.layers_to_learn == (((1, 2),), ((2, 3),)) and "gates on 2-3" in repr(after)
    job = estimator.run(asked)
    estimator.dry_run(asked)  # for the forecast, unless the fit has ended already
    job.result()
    assert not estimator.dry_run(asked).total.layers_to_learn
    assert planned[-1][0].noise.metadata["job_ids"] == job.job_ids()


def test_a_kept_plan_is_still_refused(noise):
    estimator = TEMEstimator(ProfileSimulator(noise), noise, max_shots=100)
    assert "max_shots" in estimator.dry_run(pubs()).total.refusal
    with pytest.raises(TNNoiseError, match="max_shots"):
        estimator.run(pubs())


def test_the_total_and_the_parts_of_the_bar(noise):
    estimator = TEMEstimator(ProfileSimulator(noise, engine="numpy"), seed=1)
    asked = pubs(precision=0.03) + pubs(precision=0.06)
    costs = estimator.dry_run(asked)
    results = estimator.run(asked).result()
    assert isinstance(costs, list) and len(costs) == 2
    taken = sum(own.metadata["shots"] for own in results) + results[0].metadata["learning_shots"]
    total = costs.total
    assert (total.shots, total.jobs, total.error) == (taken, 1, costs[1].error)
    assert total.device_seconds == pytest.approx(sum(own.device_seconds for own in costs))
    for cost, result in zip(costs, results, strict=True):
        assert list(cost.error_budget) == list(result.metadata["error_budget"])
        assert np.linalg.norm(list(cost.error_budget.values())) == pytest.approx(cost.error)
    for text in (repr(costs), costs._repr_html_()):
        assert all(own in text for own in (f"{taken:,}", "from model", "gates on 0-1"))
    assert estimator.dry_run([]) == [] and estimator.dry_run([]).total.shots == 0
