"""A run's price is IBM's, and what would be wasted is refused before it is submitted."""

import json
import warnings

import numpy as np
import pytest
from execution.rest_api import FOREVER
from execution.running import assert_cosine, cosine_pub, cz_layer, no_noise, run_of
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime import Batch, QiskitRuntimeService
from qiskit_ibm_runtime.executor_sampler import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeManilaV2

from qiskit_tn_noise import (
    TEM,
    Channel,
    LayerTomography,
    NoiseProfile,
    TEMEstimator,
    TNNoiseError,
    TNNoiseWarning,
)
from qiskit_tn_noise.execution import aer, resolve, splitting
from qiskit_tn_noise.execution.splitting import Workload
from qiskit_tn_noise.layers import Layer
from qiskit_tn_noise.mitigation.maps import Maps
from qiskit_tn_noise.runs import limits
from qiskit_tn_noise.runs.design import in_rounds
from qiskit_tn_noise.tomography.design import Group, settings_by_count
from qiskit_tn_noise.transpiler import Template

pytestmark = pytest.mark.filterwarnings("error::qiskit_tn_noise.TNNoiseWarning")


def left(seconds):
    return {"usage_limit_seconds": 600, "usage_consumed_seconds": 600 - seconds}


def experiment(backend):
    """It has 20 settings, and takes 3.3 s."""
    return LayerTomography(cz_layer(), backend, num_settings=8, depths=(0, 1), seed=1)


@pytest.mark.parametrize("rep_delay", [None, 1e-6])
def test_the_price_has_jobs_bindings_resets_and_shots(rep_delay):
    backend = FakeKingston()
    target = backend.target
    qubits = [0, 1]

    def longest(name):
        return max(target[name][qubit,].duration for qubit in qubits)

    template = Template([Layer(cz_layer())] * 32, qubits, backend)
    circuit = 33 * 2 * longest("sx") + 32 * target["cz"][0, 1].duration + longest("measure")
    shot = (rep_delay or 250e-6) + longest("reset") + circuit
    price = Workload([(template.circuit, np.empty((5000, 0)), 3000)], backend, rep_delay).price()
    assert price.jobs == 2
    assert price.seconds == pytest.approx(2 * 2 + 5000 * 3e-3 + 5000 * 3000 * shot, rel=1e-9)


def test_the_price_is_that_of_the_job_that_is_sent(api):
    estimator = TEMEstimator(api.backend(), seed=1)
    pubs = [cosine_pub(1.0, 0.02), cosine_pub(2.0)]
    costs = estimator.dry_run(pubs)
    api.queue = FOREVER
    estimator.run(pubs)
    (job,) = api.jobs
    executions = job.settings * job.program.shots
    assert executions == sum(cost.shots for cost in costs)
    # The circuits and the readout add up to 4 us to the wait of 250.
    least = 2 + 3e-3 * job.settings + 252e-6 * executions
    assert least < sum(cost.device_seconds for cost in costs) < least + 2e-6 * executions
    assert "wall clock" in repr(costs[0]) and "wall clock" in repr(experiment(None).estimate())


def test_a_call_beyond_the_quota_is_refused(api):
    estimator = TEMEstimator(api.backend(), no_noise())
    pubs = [cosine_pub(1.0, 0.01)]
    seconds = estimator.dry_run(pubs)[0].device_seconds
    api.usage = left(seconds - 0.1)
    assert "instance has" in estimator.dry_run(pubs)[0].refusal
    with pytest.raises(TNNoiseError, match="instance has"):
        estimator.run(pubs)
    api.usage = left(3)
    with pytest.warns(TNNoiseWarning, match="instance has 3 s"):
        experiment(api.backend()).estimate()
    with pytest.raises(TNNoiseError, match="instance has 3 s"):
        experiment(api.backend()).run()
    assert not api.jobs
    api.usage = left(seconds + 0.1)
    assert_cosine(estimator.run(pubs).result()[0], 1.0)


def test_queued_jobs_count_against_the_quota(api):
    estimator = TEMEstimator(api.backend(), no_noise())
    api.queue, api.usage = FOREVER, left(3)
    first = estimator.run([cosine_pub(1.0)])
    with pytest.raises(TNNoiseError, match="queued jobs will take 2"):
        estimator.run([cosine_pub(2.0)])
    first.cancel()
    estimator.run([cosine_pub(2.0)])
    assert len(api.jobs) == 2


def test_a_quota_that_cannot_be_read_refuses_nothing(api, caplog):
    asked = []
    api.before = lambda method, path: path.endswith("usage") and not asked.append(1) and 403
    assert TEMEstimator(api.backend(), no_noise()).dry_run([cosine_pub(1.0)])[0].refusal is None
    assert asked and "how much device time" in caplog.text


@pytest.mark.parametrize("limit", ["instance has", "max_execution_time", "max_device_seconds"])
def test_a_resumed_call_is_fetched_but_not_paid_again_past_a_limit(api, tmp_path, limit):
    def values(is_limited, *angles):
        sampler = SamplerV2(api.backend())
        sampler.options.max_execution_time = 2 if is_limited and "execution" in limit else None
        api.usage = left(2) if is_limited and "instance" in limit else {}
        own = 2 if is_limited and "device" in limit else None
        estimator = TEMEstimator(
            None, no_noise(), sampler=sampler, folder=tmp_path / "run", max_device_seconds=own
        )
        for angle in angles:
            assert_cosine(estimator.run([cosine_pub(angle)]).result()[0], angle)

    api.fates[1] = "Cancelled"
    with pytest.raises(TNNoiseError, match="cancelled"):
        values(False, 1.0, 2.0)
    values(True, 1.0)
    with pytest.raises(TNNoiseError, match=limit):
        values(True, 1.0, 2.0)
    assert len(api.jobs) == 2


def test_a_call_beyond_its_batch_is_refused(api):
    with Batch(api.backend(), max_time=3) as batch, pytest.raises(TNNoiseError, match="max_time=3"):
        experiment(batch).run()
    assert not api.jobs


def test_a_long_call_without_a_limit_is_warned_of(api):
    api.queue = FOREVER
    pubs = [cosine_pub(1.0, 6e-4)]
    estimator = TEMEstimator(api.backend(), no_noise())
    with pytest.warns(TNNoiseWarning) as dry:
        (cost,) = estimator.dry_run(pubs)
    with pytest.warns(TNNoiseWarning) as real:
        estimator.run(pubs)
    assert cost.device_seconds > limits.LONG_SECONDS
    assert [str(own.message) for own in dry] == [str(own.message) for own in real]
    assert f"{cost.device_seconds:,.0f} s" in str(dry[0].message)
    with pytest.warns(TNNoiseWarning, match="minutes"):
        experiment(api.backend()).estimate(shots=150_000)
    # Neither a limit of its own nor a simulator calls for it.
    TEMEstimator(api.backend(), no_noise(), max_device_seconds=1e4).run(pubs)
    TEMEstimator(AerSimulator(), no_noise()).dry_run(pubs)


def swept(width, depth, settings, shots, angles):
    template = Template([Layer(QuantumCircuit(width))] * depth, range(width))
    return template.circuit, angles((settings, template.circuit.num_parameters)), shots


def test_only_a_large_upload_splits_a_wide_job():
    rng = np.random.default_rng(0)
    circuit, _, _ = swept(100, 32, 0, 64, np.zeros)

    def jobs(row):  # views, which take no memory
        rows = np.lib.stride_tricks.sliding_window_view(row, circuit.num_parameters)
        return Workload([(circuit, rows[:3000], 64)], None).split().jobs

    assert len(jobs(rng.integers(4, size=20_000) * np.pi / 2)) == 1
    assert len(jobs(rng.normal(size=20_000))) == 2  # 30 million doubles that do not compress


@pytest.mark.parametrize("is_compressible", [True, False])
def test_uploads_are_as_large_as_predicted(api, monkeypatch, is_compressible):
    monkeypatch.setattr(splitting, "MAX_UPLOAD_BYTES", 2e5 if is_compressible else 15e5)
    rng = np.random.default_rng(0)
    draw = (
        (lambda shape: rng.integers(4, size=shape) * np.pi / 2) if is_compressible else rng.random
    )
    api.queue = FOREVER
    run_of([swept(10, 4, 2500, 1, draw)], *resolve(api.backend())).submit()
    sizes = [len(json.dumps(job.payload)) for job in api.jobs]
    assert len(sizes) > 1 and 0.7 < max(sizes) / splitting.MAX_UPLOAD_BYTES < 1.1


@pytest.mark.parametrize("mixed", [False, True])
def test_no_piece_of_a_job_is_a_single_binding(monkeypatch, mixed):
    rng = np.random.default_rng(0)
    circuit = Template([], [0]).circuit
    for _ in range(300):
        monkeypatch.setattr(splitting, "MAX_EXECUTIONS", most := int(rng.integers(3, 40)))
        sizes = rng.integers(2, 30, size=rng.integers(1, 5))
        pubs = [(circuit, np.empty((size, 0)), 1) for size in sizes]
        jobs = Workload(pubs, None, mixed=mixed).split().jobs
        pieces = [piece for job in jobs for piece in job]
        assert min(stop - start for _, start, stop in pieces) >= 2
        assert max(sum(stop - start for _, start, stop in job) for job in jobs) <= most
        for pub, size in enumerate(sizes):
            sent = [k for own, start, stop in pieces if own == pub for k in range(start, stop)]
            assert sent == list(range(size))


@pytest.mark.parametrize("count", range(2, 8))
def test_no_block_of_a_design_is_a_single_binding(count):
    noise, rng = no_noise(), np.random.default_rng(count)
    counts = {Group(0, 1): count, Group(0, 4): 100}
    settings = settings_by_count(noise.frozen_layers, noise.graph, counts, rng)
    depths = in_rounds(settings, rng).depths
    assert sorted(depths) == sorted(settings.depths)
    assert np.diff([-1, *np.flatnonzero(np.diff(depths)), len(depths) - 1]).min() >= 2


def sweep_of(points):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("angle"), 0)
    circuit.cz(0, 1)
    return circuit, "IZ", np.linspace(0, 1, points)[:, None]


@pytest.mark.parametrize(
    ("points", "precision", "options", "most_maps"),
    [
        (10**6, 0.01, {"max_shots": 1e8}, 0),
        (10**4, 0.01, {"max_device_seconds": 60}, 0),
        (10**4, 0.5, {"max_shots": 1e5}, 10),  # the fewest shots of a point are too many
        (10**4, 0.5, {"max_overhead": 0.1}, 10),
    ],
)
def test_a_call_far_past_a_limit_computes_few_maps(
    monkeypatch, points, precision, options, most_maps
):
    counts, modified = [], Maps.modified

    def counted(self, request, *rest):
        counts.append(request.point_of.size)
        assert max(counts) <= most_maps
        return modified(self, request, *rest)

    monkeypatch.setattr(Maps, "modified", counted)
    (limit,) = options
    estimator = TEMEstimator(AerSimulator(), no_noise(), **options)
    with pytest.raises(TNNoiseError, match=f"at least.*{limit}"):
        estimator.run([sweep_of(points)], precision=precision)
    assert limit in estimator.dry_run([sweep_of(points)], precision=precision)[0].refusal
    if limit != "max_device_seconds":
        circuit, *rest = sweep_of(points)
        with pytest.raises(TNNoiseError, match=f"at least.*{limit}"):
            TEM(circuit, no_noise(), **options).pubs(*rest, precision=precision)


def test_a_folder_does_not_hold_up_the_refusal_of_a_huge_sweep(monkeypatch, tmp_path):
    estimator = TEMEstimator(AerSimulator(), no_noise(), folder=tmp_path)
    estimator.run([cosine_pub(1.0)]).result()
    monkeypatch.setattr("qiskit_tn_noise.mitigation.pipeline.running.question", None)
    with pytest.raises(TNNoiseError, match=r"at least.*max_shots"):
        estimator.run([sweep_of(10**6)], precision=0.01)


def test_a_sweep_just_within_its_limits_is_not_refused_early():
    pubs = [sweep_of(70)]
    (cost,) = TEMEstimator(AerSimulator(), no_noise()).dry_run(pubs, precision=0.1)
    bounds = {"max_shots": cost.shots, "max_device_seconds": cost.device_seconds + 1e-6}
    estimator = TEMEstimator(AerSimulator(), no_noise(), **bounds, max_overhead=1.001)
    assert estimator.run(pubs, precision=0.1).result()[0].metadata["shots"] == cost.shots


@pytest.mark.parametrize("missing", ["_get_or_create_cloud_client", "_api_clients", "_instance"])
def test_a_runtime_without_a_private_hook_is_refused_before_paying(api, monkeypatch, missing):
    backend = api.backend()
    holders = {"_instance": backend, "_api_clients": backend.service}
    monkeypatch.delattr(holders.get(missing, QiskitRuntimeService), missing)
    with pytest.raises(TNNoiseError, match=f"has no .*{missing}.*Nothing was submitted"):
        TEMEstimator(backend, no_noise()).run([cosine_pub(1.0)])
    assert not api.jobs


def test_an_aer_without_a_private_hook_runs_through_its_own_interface(monkeypatch):
    monkeypatch.setattr(aer, "_HOOKS", (*aer._HOOKS, "_gone"))
    monkeypatch.setattr(aer, "_has_hooks", aer._has_hooks.__wrapped__)
    monkeypatch.setattr(aer, "_noise_on", None)
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("IX", 1)]), "cz")
    estimator = TEMEstimator(AerSimulator(noise_model=model), no_noise(), twirl=False)
    assert estimator.run([cosine_pub(0.0)]).result()[0].data.evs == pytest.approx(-1)


def test_qubits_that_are_reported_dead_are_all_named_before_any_map(monkeypatch):
    backend = FakeManilaV2()
    backend.target["sx"][0,].error = 1.0
    backend.target["measure"][4,].error = 0.5
    circuit = QuantumCircuit(5)
    circuit.x(range(5))
    circuit.cx(1, 2)
    with warnings.catch_warnings(action="ignore"):
        assert TEMEstimator(backend).dry_run([(circuit, "IIZZI")])[0].refusal is None
    monkeypatch.setattr(Maps, "modified", None)
    for call in (TEMEstimator(backend).run, TEMEstimator(backend).dry_run):
        with pytest.raises(TNNoiseError, match=r"qubits \[0, 4\]"):
            call([(circuit, "IIIIZ")])
    layer = QuantumCircuit(5)
    layer.cx(1, 2)
    tem = TEM(circuit, NoiseProfile(layer, Channel.from_local(5, [])), backend=backend)
    for call in (tem.pubs, tem.dry_run):
        with pytest.raises(TNNoiseError, match=r"qubits \[0, 4\]"):
            call("IIIIZ")
