"""When the bindings of a job ran, as far as its result says."""

from collections.abc import Mapping, Sequence
from datetime import UTC
from typing import TYPE_CHECKING

import numpy as np
from qiskit.primitives import PrimitiveResult

if TYPE_CHECKING:
    from qiskit_ibm_runtime.results.quantum_program import ChunkSpan


def start_of(result: object) -> str | None:
    """When a job's first chunk began, or None if its result does not say."""
    try:
        start = min(span.start for span in _spans(result))
        return start.replace(tzinfo=start.tzinfo or UTC).astimezone(UTC).isoformat()
    except (AttributeError, TypeError, ValueError):
        return None


def binding_times(result: PrimitiveResult, sizes: Sequence[int]) -> list[np.ndarray]:
    """For each PUB's bindings, the seconds from the job's start to the middle of their chunks.

    IBM runs a job as chunks, and within a chunk the bindings take turns shot by shot. A result
    that does not account for all bindings counts as one chunk. Runtime's client does not pass on
    which bindings a chunk held, only how many, so they are taken to run in their order.
    """
    sums = [np.zeros(size) for size in sizes]
    turns = [np.zeros(size) for size in sizes]
    taken = [0] * len(sizes)
    try:
        spans = sorted(_spans(result), key=lambda span: span.start)
        for span in spans:
            middle = (span.start - spans[0].start + (span.stop - span.start) / 2).total_seconds()
            for part in span.parts:
                pub = part.idx_item
                # Where chunks share out a binding's shots, it comes round again.
                own = np.arange(taken[pub], taken[pub] + part.size) % sizes[pub]
                np.add.at(sums[pub], own, middle)
                np.add.at(turns[pub], own, 1)
                taken[pub] += part.size
    except (AttributeError, IndexError, TypeError):  # timing must never cost the shots
        return [np.zeros(size) for size in sizes]
    if not all(own.all() for own in turns):
        return [np.zeros(size) for size in sizes]
    return [total / count for total, count in zip(sums, turns, strict=True)]


def _spans(result: object) -> Sequence["ChunkSpan"]:
    metadata = getattr(result, "metadata", None)
    executor = metadata.get("executor") if isinstance(metadata, Mapping) else None
    return getattr(executor, "chunk_timing", ())
