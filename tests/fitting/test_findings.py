"""Findings are values: no error bar depends on a sentence, and older files keep their meaning."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_tn_noise import NoiseProfile, TEMEstimator, archive, simulation
from qiskit_tn_noise.channels import findings
from qiskit_tn_noise.channels.findings import CALIBRATION, Finding, FindingKind, remark
from qiskit_tn_noise.channels.profile import FILE_KIND
from qiskit_tn_noise.channels.report import FitReport, Misfit, dead_notes, with_findings
from qiskit_tn_noise.fitting.local.dead_parts import DeadParts
from qiskit_tn_noise.fitting.local.local_fit import fit_local
from qiskit_tn_noise.fitting.update.update import update

FOUND = (
    Finding(FindingKind.SCATTER, 1, ((7, 3), (3,), (9,), (4,), (5,), (6,)), (2, 8)),
    Finding(FindingKind.DRIFT, CALIBRATION, ((3,),)),
    remark("a free LPDO was tried.", 0),
    Finding(FindingKind.DEAD_QUBIT, None, ((9,),)),
    Finding(FindingKind.DEAD_GATE, 1, ((7, 3),)),
)
# As the releases that stored only sentences wrote them.
STORED = {
    "problems": (
        "Layer 1: scatter beyond shot noise on qubits [7, 3], [3], [9], [4] and 2 more places, at "
        "depths [2, 8].",
        "Calibration: drift over time on qubits [3].",
    ),
    "notes": (
        "Layer 0: a free LPDO was tried.",
        "Dead: the qubits [9] and the couplers [(7, 3)]. The rest is fitted without them, and a "
        "value that depends on them cannot be mitigated.",
    ),
    "details": {"dead_qubits": [9], "dead_gates": [[1, 7, 3]]},
}
TRUE = simulation.realistic_noise(simulation.brickwork_layers(2), seed=4)


def shots(settings, seed):
    options = {"num_settings": settings, "shots": 100, "depths": (0, 1, 4)}
    return simulation.simulate_tomography(TRUE, seed=seed, **options)


@pytest.fixture(scope="module")
def fitted():
    return fit_local(shots(180, 0)).profile


def with_problem(profile, kind):
    twin = pickle.loads(pickle.dumps(profile))
    report = with_findings(twin.report, [Finding(kind, 0, ((1,),))])
    twin.report = replace(report, quality="bad", misfits=(Misfit(0, 1, 0.1, 0.01, 0.0),))
    return twin


def as_older_file(profile, path):
    profile.save(path)
    header, arrays = archive.read_archive(path, FILE_KIND)
    del header["report"]["findings"]
    header["metadata"].get("learned_with", {}).pop("findings", None)
    archive.write_archive(path, FILE_KIND, header, arrays)
    return NoiseProfile.load(path)


def test_the_sentences_are_those_of_earlier_releases():
    report = with_findings(FitReport("local", "fitted"), FOUND)
    assert {name: getattr(report, name) for name in STORED} == STORED
    assert dead_notes(report) == STORED["notes"][1:]
    assert FitReport.from_dict(report.to_dict()).findings == FOUND


@pytest.mark.parametrize("source", ["file", "pickle"])
def test_sentences_alone_give_kinds_layers_and_dead_parts(source):
    fields = FitReport("local", "fitted").to_dict() | STORED
    del fields["findings"]
    if source == "file":
        report = FitReport.from_dict(fields)
    else:
        older = object.__new__(FitReport)
        older.__dict__.update(fields)
        report = pickle.loads(pickle.dumps(older))
    assert [(f.kind, f.layer) for f in report.findings] == [(f.kind, f.layer) for f in FOUND]
    assert with_findings(report, report.findings) == report
    layers = simulation.brickwork_layers(3)
    profile = simulation.realistic_noise(layers, physical_qubits=[7, 3, 9], seed=0)
    profile.report = report
    assert DeadParts.of(profile) == ([2], [(1, (0, 1))])


@pytest.mark.parametrize("kind", [FindingKind.DRIFT, FindingKind.SCATTER])
def test_an_older_file_is_updated_as_a_new_one_is(fitted, kind, tmp_path):
    new = old = with_problem(fitted, kind)
    for seed, may_drift in enumerate([False, True], 1):
        new = update(new, shots(36, seed), may_drift=may_drift)
        old = update(as_older_file(old, tmp_path / "old.npz"), shots(36, seed), may_drift=may_drift)
        assert (old.report.problems, old.report.misfits) == (
            new.report.problems,
            new.report.misfits,
        )
    assert new.report.quality == ("good" if kind == FindingKind.DRIFT else "bad")


@pytest.mark.filterwarnings("ignore::qiskit_tn_noise.TNNoiseWarning")
def test_rewording_changes_no_error_bar(fitted, monkeypatch):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)

    def error_bar(kind):
        noise = NoiseProfile.__json_decode__(with_problem(fitted, kind).__json_encode__())
        noise = update(noise, shots(36, 1), may_drift=True)
        estimator = TEMEstimator(simulation.ProfileSimulator(TRUE, engine="numpy"), noise, seed=0)
        (result,) = estimator.run([(circuit, SparsePauliOp("ZZ"))], precision=0.03).result()
        return float(result.data.stds)

    kinds = FindingKind.DRIFT, FindingKind.SCATTER
    after_drift, after_scatter = map(error_bar, kinds)
    assert after_scatter > 2 * after_drift  # drift ends with an update, and scatter lasts

    def misleading(finding):
        return "All is well." if finding.kind == FindingKind.DRIFT else "Dead: drift over time."

    monkeypatch.setattr(findings, "_sentence", misleading)
    assert with_problem(fitted, FindingKind.DRIFT).report.problems == ("All is well.",)
    np.testing.assert_array_equal(list(map(error_bar, kinds)), [after_drift, after_scatter])
