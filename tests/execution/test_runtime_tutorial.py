"""The tutorial for users of Runtime's estimator, with its backend from Runtime's client."""

import json
from pathlib import Path

from qiskit.quantum_info import Statevector

NOTEBOOK = Path(__file__).parents[2] / "tutorials/6-from-runtime.ipynb"


def test_the_tutorial_runs_on_a_service(api):
    api.device.gate_noise = api.device.reported_error = 0.015
    names = {"backend": api.backend()}
    for cell in json.loads(NOTEBOOK.read_text())["cells"]:
        if cell["cell_type"] == "code" and "backend" not in cell["metadata"].get("tags", ()):
            exec("".join(cell["source"]), names)

    for result, exact in zip(names["loaded"], names["exact"], strict=True):
        assert abs(result.data.evs - exact) < 5 * result.data.stds < 0.1
    assert result.metadata["evs_unmitigated"] < exact - 0.06
    first, *others = api.jobs
    assert (first.tags[0], first.payload["session_id"]) == ("ising", "session0")
    assert names["job"].usage() == first.charge
    assert {job.payload["session_id"] for job in others} == {"session1"}

    state = Statevector(names["ansatz"].assign_parameters(names["best"].x))
    reached, ground = state.expectation_value(names["hamiltonian"]).real, names["ground"].data
    assert abs(ground.evs - reached) < 5 * ground.stds < 0.05
    assert reached < names["lowest"] + 0.1  # from 1.1 above it
