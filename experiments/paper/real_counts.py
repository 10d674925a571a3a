"""The default fit on counts from two real devices, judged on every fifth record."""

import json
import time
import warnings

import numpy as np
from qiskit import qasm3

from qiskit_tn_noise import Channel, NoiseProfile, TNNoiseWarning, TomographyData, fit

from ..harness import Run, data_file, table

FILES = {"belem": "counts_belem_3q.json", "zhejiang": "counts_zhejiang_5q.json"}


def frequencies(record):
    counts = np.zeros(2 ** len(record["basis"]))
    for bits, count in record["counts"].items():
        counts[int(bits, 2)] = count
    return counts / counts.sum()


def distance(profile, records):
    """The mean total-variation distance between predicted and measured frequencies."""
    gaps = [profile.probabilities(r["preparation"], r["basis"]) - frequencies(r) for r in records]
    return float(np.abs(gaps).sum(axis=1).mean() / 2)


def learn(run: Run, path):
    content = json.loads(path.read_text())
    layer, records = qasm3.loads(content["layer"]), content["records"][: 100 if run.quick else None]
    held_out, rest = records[::5], [record for k, record in enumerate(records) if k % 5]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data is not informationally", TNNoiseWarning)
        data = TomographyData.from_counts(layer, rest, calibration=content["calibration"])
        start = time.process_time()
        profile = fit(data, model="local" if run.quick else "auto", progress=False)
    seconds, report = time.process_time() - start, profile.report
    ideal = Channel.from_local(layer.num_qubits, [])
    local = profile.parameters.channels()[0]
    models = [
        NoiseProfile(layer, ideal),
        NoiseProfile(layer, local, spam=profile.spam),
        profile,
    ]
    distances = [distance(model, held_out) for model in models]
    return [*distances, report.model, report.quality, report.reduced_chi_squared, seconds]


def main():
    run = Run("real_counts", __doc__)
    rows = []
    for name in list(FILES)[: 1 if run.quick else None]:
        if path := data_file(FILES[name]):
            rows.append([name, *run.case(name, lambda path=path: learn(run, path))])
    if rows:
        header = ["Device", "Ideal gates", "Local model", "Default fit", "Model", "Quality"]
        run.write(
            table([*header, "Chi-squared / dof", "CPU s"], rows),
            "Mean total-variation distance to the counts of every fifth record, fitted on the "
            "others. The counts are Kristian Wold's (arXiv:2405.11625 and 2506.04325, MIT).",
            timed=True,
        )


if __name__ == "__main__":
    main()
