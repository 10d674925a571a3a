"""Results in a file: the values, with all that it takes to publish them or to mitigate again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult, SamplerPubResult

from ..archive import StrPath, check_writable, read_archive, refusing_damage, write_archive
from ..channels.profile import NoiseProfile
from ..errors import TNNoiseError
from ..execution.provenance import versions
from .budget.covariance import covariance
from .result import TEMResult

FILE_KIND = "result"
# The covariance matrix of so many values takes 32 MB.
MAX_CORRELATED_VALUES = 2048
# In the header, these keys stand for an array of numbers in the file, and for one of words.
_NUMBERS, _WORDS = "@array", "@words"

Arrays = dict[str, np.ndarray]


def save_result(result: PrimitiveResult | PubResult, path: StrPath) -> None:
    """Write a result to one file, such as ``result.npz``, atomically and with a checksum.

    The file has the values, all their metadata, the shots, the noise profile, and the covariance
    of up to 2,048 values. It holds no pickle.

    Args:
        result: That of a whole call of :class:`TEMEstimator`, one of its PUBs', or that of
            :meth:`TEM.mitigate`.
        path: The file's name.
    """
    is_call = isinstance(result, PrimitiveResult)
    results = list(result) if is_call else [result]
    if others := [type(own).__name__ for own in results if not isinstance(own, TEMResult)]:
        raise TNNoiseError(
            "save_result takes the result of TEMEstimator or of TEM.mitigate and then a path, "
            f"not a {others[0]}."
        )
    check_writable(path)
    profiles = list({id(own): own for own in map(_profile_of, results) if own}.values())
    contents = {
        "call": result.metadata if is_call else None,
        "pubs": [_pub_contents(own, profiles) for own in results],
        "covariance": _covariance(result, results),
    }
    arrays: Arrays = {}
    header = _without_arrays(contents, arrays) | {"profiles": []}
    for index, profile in enumerate(profiles):
        fields, own = profile._contents()
        header["profiles"].append(fields)
        arrays |= {f"profiles/{index}/{name}": array for name, array in own.items()}
    write_archive(path, FILE_KIND, header, arrays)


def load_result(path: StrPath) -> PrimitiveResult | PubResult:
    """Read what :func:`save_result` wrote: a call's result or one PUB's, as it was given.

    A damaged file, or one from a newer release, is refused.
    """
    header, arrays = read_archive(path, FILE_KIND)
    with refusing_damage(path):
        profiles = []
        for index, fields in enumerate(header.pop("profiles")):
            prefix = f"profiles/{index}/"
            own = {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}
            profiles.append(NoiseProfile._from_contents(fields, own))
        contents = _with_arrays(header, arrays)
        results = [_pub_result(own, profiles) for own in contents["pubs"]]
        if (matrix := contents["covariance"]) is not None:
            _share(matrix, results)
        if contents["call"] is None:
            (result,) = results
            return result
        return PrimitiveResult(results, contents["call"])


def _profile_of(result: TEMResult) -> NoiseProfile | None:
    return result.noise or (None if result._errors is None else result._errors.profile)


def _covariance(
    result: PrimitiveResult | PubResult, results: Sequence[TEMResult]
) -> np.ndarray | None:
    if sum(own.data.evs.size for own in results) <= MAX_CORRELATED_VALUES:
        with suppress(TNNoiseError):  # a pickled result has none, and is still worth saving
            return covariance(result)
    return None


def _share(matrix: np.ndarray, results: Sequence[TEMResult]) -> None:
    ends = np.cumsum([0, *(own.data.evs.size for own in results)])
    if matrix.shape != (ends[-1], ends[-1]):
        raise ValueError("its covariance is not that of its values")
    for result, start, end in zip(results, ends, ends[1:], strict=False):
        result._covariance = matrix, np.arange(start, end)


def _pub_contents(result: TEMResult, profiles: Sequence[NoiseProfile]) -> dict[str, Any]:
    profile, samples = _profile_of(result), result.samples
    contents = {
        "evs": np.asarray(result.data.evs),
        "stds": np.asarray(result.data.stds),
        "metadata": {"versions": versions()} | result.metadata,
        "profile": next((k for k, own in enumerate(profiles) if own is profile), None),
        "samples": None,
    }
    if samples is not None:
        bits = samples.data.meas
        contents["samples"] = {"bits": bits.array, "width": bits.num_bits, **samples.metadata}
    return contents


def _pub_result(contents: Mapping[str, Any], profiles: Sequence[NoiseProfile]) -> TEMResult:
    evs, stds = contents["evs"], contents["stds"]
    if evs.shape != stds.shape:
        raise ValueError("its values and their errors differ in shape")
    result = TEMResult(DataBin(evs=evs, stds=stds, shape=evs.shape), dict(contents["metadata"]))
    if contents["profile"] is not None:
        result.noise = profiles[contents["profile"]]
    if (samples := contents["samples"]) is not None:
        bits = BitArray(samples.pop("bits"), samples.pop("width"))
        result.samples = SamplerPubResult(DataBin(meas=bits, shape=bits.shape), samples)
    return result


def _without_arrays(value: Any, arrays: Arrays) -> Any:
    """For the header. Each array of numbers goes into ``arrays``, and leaves its name behind."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        name = f"values/{len(arrays)}"
        arrays[name] = value
        return {_NUMBERS: name}
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return {_WORDS: value.tolist()}
    if isinstance(value, Mapping):
        return {key: _without_arrays(own, arrays) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(own, arrays) for own in value]
    return value


def _with_arrays(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return [_with_arrays(own, arrays) for own in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {_NUMBERS}:
        return arrays[value[_NUMBERS]]
    if value.keys() == {_WORDS}:
        return np.array(value[_WORDS], dtype=str)
    return {key: _with_arrays(own, arrays) for key, own in value.items()}
