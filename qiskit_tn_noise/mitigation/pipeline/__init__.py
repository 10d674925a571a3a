"""An estimator's call, from its PUBs to its values. Each step is a module of this package.

compile   CallInput    -> CompiledCall  cut each circuit into the layers of the prior noise
plan      CompiledCall -> PlannedCall   bases and shots for the values, and shots for the noise
run       PlannedCall  -> DrawnCall     draw the twirls and settings, store them, and submit
fit       DrawnCall    -> NoiseProfile  what the shots say of the noise
analyse   NoiseProfile -> TEMResult     each value with the parts of its error

A call that amplifies noise which it has yet to learn goes through run and fit twice.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial

from qiskit.primitives import PrimitiveResult

from ...channels.profile import NoiseProfile
from ...execution.provenance import versions
from ...tomography.data import TomographyData
from ..job import EstimatorJob
from ..result import Cost
from ..resuming.ledger import Ledger
from .analysing import analyse, shots_attached_to_errors
from .compiling import CallInput, compile_call
from .fitting import fit_noise, learning_data
from .last_plan import LastPlan
from .planning import accept, costs_with_warnings, plan_call
from .reach import has_many_values, least_costs, require_in_reach
from .running import DrawnCall, draw_call, find_call, submit
from .second_job import TwoJobs
from .setup import Setup


def run(asked: CallInput, setup: Setup, ledger: Ledger, last_plan: LastPlan) -> EstimatorJob:
    """Submit a call, or take up the one in the ledger that asked the same."""
    with setup.one_call_at_a_time():
        call = find_call(asked, setup, ledger)
        if call is None:
            compiled = compile_call(asked, setup)
            if (planned := last_plan.take(compiled, setup)) is None:
                require_in_reach(compiled.pubs, setup.limits)
                planned = plan_call(compiled, setup)
            accept(planned, setup)
            call = draw_call(planned, asked, setup, ledger)
        two_jobs = TwoJobs(call, setup) if call.stored.later else None
    return started(call, two_jobs, setup, nullcontext())


def started(
    call: DrawnCall, two_jobs: TwoJobs | None, setup: Setup, turn: AbstractContextManager
) -> EstimatorJob:
    """Submit what the call lacks, and wait for the rest. ``turn`` is held during the analysis."""
    give_up = (two_jobs or call).give_up
    submit(call, setup, give_up)
    collect = partial(_collect, call, two_jobs, setup, turn)
    return EstimatorJob(collect, two_jobs or call.run, call.claim, give_up)


def _collect(
    call: DrawnCall, two_jobs: TwoJobs | None, setup: Setup, turn: AbstractContextManager
) -> PrimitiveResult:
    noise, data = _fitted(call, setup)
    earlier_shots = 0
    if two_jobs is not None and noise is not None:
        earlier_shots = 0 if data is None else data.num_shots
        call = two_jobs.second(noise)
        noise, data = _fitted(call, setup)
    with turn, shots_attached_to_errors(call):
        results = analyse(call, noise, data, earlier_shots)
    for result in results:
        result.metadata["job_ids"] = [task.job_id for task in (two_jobs or call.run).tasks]
        result.metadata["versions"] = versions()
    return results


def _fitted(call: DrawnCall, setup: Setup) -> tuple[NoiseProfile | None, TomographyData | None]:
    call.run.wait(setup.options.progress)
    call.run.raise_failures()
    with shots_attached_to_errors(call):
        data = learning_data(call)
        return fit_noise(call, data, setup), data


def dry_run(asked: CallInput, setup: Setup, last_plan: LastPlan) -> list[Cost]:
    compiled = compile_call(asked, setup)
    if (planned := last_plan.take(compiled, setup)) is None:
        if has_many_values(compiled.pubs) and (least := least_costs(compiled.pubs, setup.limits)):
            return least
        planned = plan_call(compiled, setup)
    costs = costs_with_warnings(planned, setup)
    last_plan.keep(planned, setup)
    return costs
