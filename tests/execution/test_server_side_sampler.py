"""The older sampler serves too. Before Runtime 0.52 it is the one that ``SamplerV2`` names."""

import pytest
from execution.rest_api import FOREVER
from execution.running import assert_cosine, cosine_pub, cz_layer, decaying_pub, no_noise

from qiskit_tn_noise import TEMEstimator, TNNoiseError, learn_noise

try:
    from qiskit_ibm_runtime.server_side import SamplerV2
except ImportError:
    from qiskit_ibm_runtime import SamplerV2

pytestmark = pytest.mark.filterwarnings(
    "error::qiskit_tn_noise.TNNoiseWarning", "ignore:The SamplerV2 class is deprecated"
)


def test_it_learns_and_mitigates_under_its_own_rep_delay(api):
    api.device.gate_noise = 0.03
    sampler = SamplerV2(api.backend())
    sampler.options.execution.rep_delay = 1e-4
    noise = learn_noise(
        cz_layer(), None, sampler=sampler, num_settings=72, depths=(0, 1, 8), seed=1
    )
    estimator = TEMEstimator(None, noise, sampler=sampler, seed=1)
    (result,) = estimator.run([decaying_pub()], precision=0.02).result()
    assert result.metadata["evs_unmitigated"] < 0.85
    assert abs(result.data.evs - 1) < 4 * result.data.stds < 0.15
    assert [job.is_server_side for job in api.jobs] == [True, True]
    with pytest.raises(TNNoiseError, match=r"rep_delay=0\.0001"):
        TEMEstimator(None, noise, sampler=SamplerV2(api.backend())).run([decaying_pub()])


def test_its_job_is_paid_once_through_a_lost_reply_and_a_restart(api, tmp_path):
    def job():
        sampler = SamplerV2(api.backend())
        estimator = TEMEstimator(None, no_noise(), sampler=sampler, folder=tmp_path / "run")
        return estimator.run([cosine_pub(1.0)])

    api.queue = FOREVER
    api.after = lambda method, path: (method, path) == ("POST", "/jobs") and 503
    job()
    resumed = job()
    api.empty_queue()
    assert_cosine(resumed.result()[0], 1.0)
    assert len(api.jobs) == 1


@pytest.mark.parametrize("option", ["max_execution_time", "twirling"])
def test_its_options_are_checked(api, option):
    options = {option: {"enable_gates": True} if option == "twirling" else 1}
    with pytest.raises(TNNoiseError, match=option):
        sampler = SamplerV2(api.backend(), options=options)
        TEMEstimator(None, no_noise(), sampler=sampler).run([cosine_pub(1.0)])
    assert not api.jobs
