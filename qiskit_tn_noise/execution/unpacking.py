"""From a sampler's result to the packed shots of each setting."""

from collections.abc import Sequence

import numpy as np
from qiskit.primitives import BitArray, PrimitiveResult

from ..errors import TNNoiseError
from .cost import Pub
from .submission import TAG_KEY
from .timing import binding_times


class UnusableResult(TNNoiseError):
    """A job ended without the shots that were asked for."""


def unpack(
    result: PrimitiveResult | None, pubs: Sequence[Pub], copies: Sequence[int], tag: str | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The ``packed`` and ``times`` of :class:`JobShots`.

    Args:
        result: What the job gave.
        pubs: Its PUBs.
        copies: For each, how many bindings a setting was sent as.
        tag: What the first circuit's metadata must hold, if the job may be someone else's.
    """
    if result is None or len(result) != len(pubs):
        raise UnusableResult(f"It gave {len(result or ())} results for {len(pubs)} PUBs.")
    if tag and (result[0].metadata.get("circuit_metadata") or {}).get(TAG_KEY) != tag:
        raise UnusableResult("It has this run's tags, but belongs to another run.")
    shapes = [(len(values), count) for (_, values, _), count in zip(pubs, copies, strict=True)]
    packed = []
    for entry, (circuit, _, _), (settings, count) in zip(result, pubs, shapes, strict=True):
        bits = getattr(entry.data, circuit.cregs[0].name, None)
        if not (
            isinstance(bits, BitArray)
            and (bits.shape, bits.num_bits) == ((settings * count,), circuit.num_clbits)
            and bits.num_shots
        ):
            raise UnusableResult(
                f"It gave {bits!r} for {settings} settings of {circuit.num_clbits} bits."
            )
        # A job's bindings take turns shot by shot, so this keeps a setting's shots in time.
        by_copy = bits.array.reshape(settings, count, bits.num_shots, -1)
        merged = by_copy.swapaxes(1, 2).reshape(settings, count * bits.num_shots, -1)
        packed.append(np.ascontiguousarray(merged[..., ::-1]))
    by_binding = binding_times(result, [settings * count for settings, count in shapes])
    times = [own.reshape(shape).mean(axis=1) for own, shape in zip(by_binding, shapes, strict=True)]
    return packed, times
