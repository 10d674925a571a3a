"""Learning beside the circuits through Runtime's client, and the times of a job's chunks."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from execution.rest_api import FOREVER
from execution.running import assert_cosine, cosine_pub, cz_layer

from qiskit_tn_noise import LayerTomography, TEMEstimator, TNNoiseError
from qiskit_tn_noise.execution.timing import binding_times
from qiskit_tn_noise.mitigation.learning import design


def test_a_call_is_one_job_that_another_process_fetches(api, tmp_path):
    api.device.gate_noise = 0.02
    api.queue = FOREVER
    estimator = TEMEstimator(api.backend(), folder=tmp_path / "run", seed=1)
    jobs = [estimator.run([cosine_pub(angle)]) for angle in (0.5, 1.0)]
    assert len(api.jobs) == 2 and api.jobs[1].settings < api.jobs[0].settings
    api.empty_queue()
    first = [job.result()[0] for job in jobs]
    for number in (0, 1):
        for name in ("noise.npz", "shots-0000.zip"):
            (tmp_path / "run" / f"call-{number}" / name).unlink()
    api.device.dead_coupler = {0, 1}
    resumed = TEMEstimator(api.backend(), folder=tmp_path / "run")
    for angle, earlier in zip((0.5, 1.0), first, strict=True):
        (result,) = resumed.run([cosine_pub(angle)]).result()
        assert_cosine(result, angle)
        assert result.data.evs == pytest.approx(earlier.data.evs)
    assert len(api.jobs) == 2
    assert resumed.noise.metadata["job_ids"] == [api.jobs[1].id]
    fidelity = resumed.noise.fidelities()[0]
    assert abs(fidelity.value - (1 - 0.02 * 15 / 16)) < 3.5 * fidelity.std < 0.01


def test_a_failed_fit_is_repeated_without_a_folder_and_without_a_new_job(api, monkeypatch):
    estimator = TEMEstimator(api.backend())
    with monkeypatch.context() as patch:
        patch.setattr(design, "fit_local", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            estimator.run([cosine_pub(1.0)]).result()
    assert_cosine(estimator.run([cosine_pub(1.0)]).result()[0], 1.0)
    assert len(api.jobs) == 1


def test_a_call_that_counted_on_a_failed_one_keeps_its_shots(api):
    api.queue = FOREVER
    api.fates[0] = "Failed"
    estimator = TEMEstimator(api.backend(), track_drift=False)
    jobs = [estimator.run([cosine_pub(angle)]) for angle in (0.5, 1.0)]
    api.queue = 0
    api.empty_queue()
    for job, message in zip(jobs, ("fridge", "earlier call"), strict=True):
        with pytest.raises(TNNoiseError, match=message):
            job.result()
    for angle in (0.5, 1.0):
        assert_cosine(estimator.run([cosine_pub(angle)]).result()[0], angle)
    assert len(api.jobs) == 3


def spans(*chunks):
    """From each chunk's start in seconds, and its parts as ``(PUB, size)``. Each lasts 2 s."""
    epoch = datetime(2026, 1, 1, tzinfo=UTC)
    return [
        {
            "start": epoch + timedelta(seconds=start),
            "stop": epoch + timedelta(seconds=start + 2),
            "parts": [
                {"idx_item": pub, "size": size, "permutation": [0], "element_range": (0, size, 1)}
                for pub, size in parts
            ],
        }
        for start, parts in chunks
    ]


@pytest.mark.parametrize(
    ("chunks", "times"),
    [
        ([(10, [(0, 1)]), (0, [(1, 2), (0, 2)])], [1, 1, 11, 1, 1]),
        ([(0, [(0, 3)]), (2, [(1, 2)]), (10, [(0, 3)])], [6, 6, 6, 3, 3]),
        ([(0, [(0, 3)])], [0] * 5),
        ([(0, [(7, 3)])], [0] * 5),
        ([], [0] * 5),
    ],
)
def test_each_binding_gets_the_time_of_its_chunks(chunks, times):
    timing = [
        SimpleNamespace(**span | {"parts": [SimpleNamespace(**part) for part in span["parts"]]})
        for span in spans(*chunks)
    ]
    result = SimpleNamespace(metadata={"executor": SimpleNamespace(chunk_timing=timing)})
    assert np.concatenate(binding_times(result, [3, 2])).tolist() == times


def test_data_is_in_the_order_in_which_its_chunks_ran(api, tmp_path):
    def backwards(sizes):
        return spans(*((-2 * pub, [(pub, size)]) for pub, size in enumerate(sizes)))

    api.chunk_timing = backwards
    experiment = LayerTomography(
        cz_layer(), api.backend(), num_settings=120, depths=(0, 1, 8), seed=1
    )
    blocks = list(experiment._design().blocks())
    results = experiment.run(folder=tmp_path / "run", shots=20).block_for_results()
    saved = LayerTomography.from_folder(tmp_path / "run").saved_data()
    for data in (results.artifacts("data").data, saved):
        expected = np.concatenate([block.preparations for block in blocks[::-1]])
        assert (data.preparations == expected).all()
    # Shots that had parted from their settings would show as noise.
    assert results.artifacts("noise").data.fidelities()[0].value > 0.995
