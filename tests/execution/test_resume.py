"""Runs on a service lose nothing and pay once, whatever happens to jobs or to the process."""

import multiprocessing
import signal

import numpy as np
import pytest
from execution.running import run_pubs
from execution.stand_in import Sampler, Service
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from reference import brick_layer

from qiskit_tn_noise import (
    LayerTomography,
    TNNoiseError,
    TNNoiseWarning,
    TomographyData,
    learn_noise,
)
from qiskit_tn_noise.execution import Run, cost, folder_seed
from qiskit_tn_noise.experiment import analysis
from qiskit_tn_noise.experiment.records import read_records
from qiskit_tn_noise.transpiler import Template

BACKEND = AerSimulator()
WIDTH, SHOTS = 10, 5
BITS = np.random.default_rng(0).integers(2, size=(2, 6, WIDTH))


@pytest.fixture(autouse=True)
def small_jobs(monkeypatch):
    monkeypatch.setattr(cost, "MAX_EXECUTIONS", 4 * SHOTS)
    monkeypatch.setattr("time.sleep", lambda seconds: None)


def pubs():
    """Two PUBs of six settings, each of which reads its own bit string."""
    template = Template([], range(WIDTH))
    flips = np.array([np.eye(2), [[0, 1], [1, 0]]])[BITS[:, :, None]]
    return [(template.circuit, values, SHOTS) for values in template.bind(flips)]


def run(tmp_path, **service_options):
    service = Service(tmp_path / "service", BACKEND, **service_options)
    shots = run_pubs(pubs(), BACKEND, Sampler(service), folder=tmp_path / "run")
    for bits, measured in zip(BITS, shots, strict=True):
        read = np.unpackbits(measured.rows, axis=1, count=WIDTH, bitorder="little")
        np.testing.assert_array_equal(read, np.repeat(bits, SHOTS, axis=0))
    return service


def test_split_jobs_match_their_settings_in_any_order(tmp_path):
    assert [job["settings"] for job in run(tmp_path, fates={0: "late"}).submitted()] == [4, 4, 4]
    assert len(run(tmp_path).submitted()) == 3


@pytest.mark.parametrize(
    ("fate", "cause"),
    [("failed", "fridge"), ("cancelled", "cancelled"), ("empty", "0 results")],
)
def test_only_the_failed_job_is_submitted_again(tmp_path, fate, cause):
    with pytest.raises(TNNoiseError, match=f"1 of 3 jobs.*{cause}.*Run again with folder"):
        run(tmp_path, fates={1: fate})
    assert len(run(tmp_path).submitted()) == 4


def test_a_refused_submission_keeps_the_earlier_jobs(tmp_path):
    with pytest.raises(TNNoiseError, match="no time left"):
        run(tmp_path, fates={1: "refused"})
    assert len(list((tmp_path / "run").glob("shots-*"))) == 1
    assert len(run(tmp_path).submitted()) == 3


@pytest.mark.parametrize("outages", [2, 1000])
def test_an_outage_never_causes_a_second_payment(tmp_path, outages):
    service = Service(tmp_path / "service", BACKEND)
    service.outages = outages
    for _ in range(2):
        attempt = Run(pubs(), BACKEND, Sampler(service), folder=tmp_path / "run")
        attempt.submit()
        attempt.wait()
        assert all(job.packed is None for job in attempt.tasks) == (outages == 1000)
    assert len(run(tmp_path).submitted()) == 3


def test_damaged_shots_are_fetched_again(tmp_path):
    run(tmp_path)
    file = next((tmp_path / "run").glob("shots-0001*"))
    file.write_bytes(file.read_bytes()[:-70])
    with pytest.warns(TNNoiseWarning, match="count as missing"):
        assert len(run(tmp_path).submitted()) == 3


def test_jobs_that_cannot_be_reached_are_not_repeated(tmp_path):
    Run(
        pubs(), BACKEND, Sampler(Service(tmp_path / "other", BACKEND)), folder=tmp_path / "run"
    ).submit()
    with pytest.raises(TNNoiseError, match="Cannot tell what became of job job000"):
        run(tmp_path)
    assert not list((tmp_path / "service").iterdir())


def test_a_folder_refuses_another_run(tmp_path):
    sampler = Sampler(run(tmp_path))
    with pytest.raises(TNNoiseError, match="other circuits"):
        run_pubs(pubs()[::-1], BACKEND, sampler, folder=tmp_path / "run")
    seed = folder_seed(tmp_path, None)
    assert folder_seed(tmp_path, None) == seed
    with pytest.raises(TNNoiseError, match=f"seed={seed}"):
        folder_seed(tmp_path, seed + 1)


def test_an_interrupt_names_a_folder_that_resumes(tmp_path, monkeypatch):
    def interrupt(name, number):
        if (name, number) == ("after", 1):
            raise KeyboardInterrupt

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(cost, "MAX_EXECUTIONS", 1000)
    service = Service(tmp_path / "service", BACKEND)
    service.point = interrupt
    options = {"sampler": Sampler(service), "num_settings": 24, "depths": (1,), "shots": 100}
    with pytest.raises(KeyboardInterrupt) as caught:
        learn_noise(brick_layer(2), BACKEND, **options)
    (folder,) = tmp_path.glob("qiskit-tn-noise-*")
    assert str(folder) in caught.value.__notes__[0]
    del service.point
    learn_noise(brick_layer(2), BACKEND, folder=folder, **options)
    assert [job["settings"] for job in service.submitted()] == [10, 10, 4]


def experiment():
    made = LayerTomography(brick_layer(2), BACKEND, num_settings=8, depths=(0, 1))
    made.set_experiment_options(max_circuits=7)
    return made


def _doomed(path, kill_at):
    sampler = Sampler(Service(path / "service", BACKEND, kill_at=kill_at))
    experiment().run(
        sampler=sampler, analysis=None, shots=2, folder=path / "run"
    ).block_for_results()


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["qiskit_aer", "qiskit_ibm_runtime", "qiskit_tn_noise.experiment.learn"]
    )
    return context


@pytest.mark.parametrize("kill_at", ["before:0", "after:0", "before:2", "after:2", "fetch:1"])
def test_a_killed_process_is_resumed(tmp_path, processes, kill_at):
    process = processes.Process(target=_doomed, args=(tmp_path, kill_at))
    process.start()
    process.join(120)
    assert process.exitcode == -signal.SIGKILL
    service = Service(tmp_path / "service", BACKEND)
    resumed = LayerTomography.from_folder(tmp_path / "run", BACKEND)
    results = resumed.run(sampler=Sampler(service), analysis=None).block_for_results()
    assert [job["settings"] for job in service.submitted()] == [7, 7, 6]
    assert results.job_ids == ["job000", "job001", "job002"]
    assert LayerTomography.from_folder(tmp_path / "run").saved_data().num_shots == 20 * 2


def test_settings_are_stored_in_the_order_that_they_ran(tmp_path):
    made = experiment()
    sampler = Sampler(Service(tmp_path, BACKEND, fates={0: "late"}))
    results = made.run(sampler=sampler, analysis=None, shots=2).block_for_results()
    data = read_records(results.data(), results.metadata)
    designed = np.array([circuit.metadata["preparations"] for circuit in made.circuits()])
    np.testing.assert_array_equal(data.preparations, np.roll(designed, -7, axis=0))
    assert data.metadata["job_ids"] == ["job001", "job002", "job000"]


def test_learning_goes_on_with_part_of_the_data_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(cost, "MAX_EXECUTIONS", 2000)
    options = {"num_settings": 48, "depths": (0, 1), "shots": 100, "folder": tmp_path / "run"}
    service = Service(tmp_path / "service", BACKEND, fates={1: "failed"})
    with pytest.warns(TNNoiseWarning) as caught:
        partial = learn_noise(brick_layer(2), BACKEND, sampler=Sampler(service), **options)
    assert "Only 40 of 60 settings" in " ".join(str(warning.message) for warning in caught)
    whole = learn_noise(brick_layer(2), BACKEND, sampler=Sampler(service), **options)
    assert [profile.report.details["shots"] for profile in (partial, whole)] == [4000, 6000]
    assert len(service.submitted()) == 4
    with pytest.raises(TNNoiseError, match=r"other layers.*from_folder"):
        learn_noise(brick_layer(2, gate="cz"), BACKEND, sampler=Sampler(service), **options)
    with pytest.raises(TNNoiseError, match="other shots"):
        learn_noise(brick_layer(2), BACKEND, sampler=Sampler(service), **options | {"shots": 99})


@pytest.mark.parametrize("kind", [MemoryError, KeyboardInterrupt])
def test_a_failed_analysis_hands_over_the_shots(tmp_path, monkeypatch, kind):
    def fail(*_, **__):
        raise kind

    monkeypatch.setattr(analysis, "fit", fail)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(kind) as caught:
        learn_noise(QuantumCircuit(1), BACKEND, num_settings=12, shots=3)
    (file,) = tmp_path.glob("*/data.*")
    assert str(file) in caught.value.__notes__[-1]
    np.testing.assert_array_equal(TomographyData.load(file).outcomes, caught.value.data.outcomes)
