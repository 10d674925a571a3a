"""The plan of the last dry run, which a call takes over if it would come to the same."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

from ...execution.provenance import calibration_now
from ..resuming.stored_call import contents_digest, question
from .compiling import CompiledCall
from .planning import PlannedCall
from .setup import Setup


class _Kept(NamedTuple):
    inputs: Hashable
    planned: PlannedCall


class LastPlan:
    """Keeps one plan with its maps, which take nearly all of the time before a submission.

    A call is always compiled anew, which asks the backend and the profile again. It is known by
    all that this gives the planner, and not by the identity of any object, which may have changed.
    """

    def __init__(self) -> None:
        self._kept: _Kept | None = None

    def keep(self, planned: PlannedCall, setup: Setup) -> None:
        self._kept = _Kept(_inputs(planned.compiled, setup), planned)

    def take(self, compiled: CompiledCall, setup: Setup) -> PlannedCall | None:
        """The kept plan, if it is this call's. Its memory is let go in any case."""
        kept, self._kept = self._kept, None
        if kept is None or kept.inputs != _inputs(compiled, setup):
            return None
        for pub, earlier in zip(compiled.pubs, kept.planned.compiled.pubs, strict=True):
            pub.circuit.adopt_maps(earlier.circuit)
        return kept.planned._replace(compiled=compiled)


def _inputs(compiled: CompiledCall, setup: Setup) -> Hashable:
    pubs, prior, backend_now = compiled
    if not pubs:
        return ()
    noise = pubs[0].circuit.noise
    circuits = [pub.circuit for pub in pubs]
    of_pubs = tuple(
        (
            question(pub.circuit.circuit, pub.request, None, None, None),
            repr(pub.circuit.cut.encode()),
            pub.goal,
            circuits.index(pub.circuit),  # those of one circuit share their maps
        )
        for pub in pubs
    )
    return (
        of_pubs,
        contents_digest(noise),
        None if prior is None else (prior.num_known, prior.is_measured, prior.dropped),
        calibration_now(backend_now, noise.physical_qubits),
        setup.options,
        setup.destination.rep_delay,
    )
