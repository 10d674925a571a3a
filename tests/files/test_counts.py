"""Counts as people write and save them give the clean result, or a message with the cause."""

import json
import warnings
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3

from qiskit_tn_noise import TNNoiseError, TNNoiseWarning, TomographyData
from qiskit_tn_noise.io import read_counts, text
from qiskit_tn_noise.tomography.settings import FIELDS

pytestmark = pytest.mark.filterwarnings("ignore:The data is not informationally complete")

LAYER = QuantumCircuit(3)
LAYER.cx(0, 1)
RECORDS = [
    {"preparation": "0+r", "basis": "ZXY", "counts": {"001": 1040, "110": 7, "000": 2}},
    {"preparation": "001", "basis": "XXZ", "counts": {"011": 5, "100": 12}},
    {"preparation": "+10", "basis": "YZZ", "counts": {"010": 3}},
]
CLEAN = "preparation,basis,outcome,count\n" + "".join(
    f"{r['preparation']},{r['basis']},{key},{count}\n"
    for r in RECORDS
    for key, count in r["counts"].items()
)
JSON = json.dumps({"layer": qasm3.dumps(LAYER), "records": RECORDS}, indent=1)


def assert_clean(data):
    assert data.layers == [LAYER]
    assert data.preparations.tolist() == [[2, 0, 4], [5, 4, 4], [4, 5, 0]]
    assert data.bases.tolist() == [[1, 0, 2], [2, 0, 0], [2, 2, 1]]
    assert data.shots.histogram([2, 1, 0]).tolist() == [
        [2, 1040, 0, 0, 0, 0, 7, 0],
        [0, 0, 0, 5, 12, 0, 0, 0],
        [0, 0, 3, 0, 0, 0, 0, 0],
    ]


def rekeyed(rewrite):
    return [{**r, "counts": {rewrite(k): n for k, n in r["counts"].items()}} for r in RECORDS]


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "counts"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_counts(path, **{"layer": LAYER, **options})

    return read


@pytest.mark.parametrize(
    "rewrite",
    [
        str,
        " ".join,
        lambda key: f"0b{key}",
        lambda key: hex(int(key, 2)),
        lambda key: hex(int(key, 2)).upper(),
        lambda key: int(key, 2),
        lambda key: str(int(key, 2)),
        lambda key: str(int(key)),
    ],
)
def test_outcome_notations(rewrite, read):
    assert_clean(TomographyData.from_counts(LAYER, rekeyed(rewrite)))
    assert_clean(read(json.dumps(rekeyed(rewrite))))


def test_letter_case_repeats_and_number_types():
    first = {"Preparation": "0+R", "BASIS": "zxy", "counts": {"001": np.int64(40), "110": 7.0}}
    again = {**RECORDS[0], "counts": {"001": "1000", "0x0": 2, "111": 0}}
    assert_clean(TomographyData.from_counts(LAYER, [first, *RECORDS[1:], again]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"counts": {"011": -1}}, "-1"),
        ({"counts": {"011": float("nan")}}, "nan"),
        ({"counts": {"011": 0.25}}, "whole number"),
        ({"counts": {"011": True}}, "whole number"),
        ({"counts": {"011": 10**400}}, "whole number"),
        ({"counts": {"011": "1.000"}}, "thousands"),
        ({"counts": {"11": 1}}, "2 bits"),
        ({"counts": {"0011": 1}}, "4 bits"),
        ({"counts": {"012": 1}}, "'012'"),
        ({"counts": {"0x8": 1}}, "does not fit"),
        ({"counts": {-1: 1}}, "does not fit"),
        ({"counts": [1, 2]}, "must map"),
        ({"preparation": "00"}, "3 letters"),
        ({"preparation": "0q0"}, "'q'"),
        ({"preparation": "abc"}, "one pool"),
        ({"basis": "XIZ"}, "'I'"),
        ({"basis": None}, "3 letters"),
        ({"depth": -1}, "depth"),
        ({"layer": 1}, "layer"),
        ({"frames": [1, 2]}, "frames"),
    ],
)
def test_a_bad_record_is_named(change, cause):
    with pytest.raises(TNNoiseError, match=f"In record 1: .*{cause}"):
        TomographyData.from_counts(LAYER, [RECORDS[0], {**RECORDS[1], **change}])


def test_digits_that_could_be_either_notation_are_refused():
    record = {"preparation": "0000", "basis": "ZZZZ", "counts": {"10": 5, "1": 3}}
    with pytest.raises(TNNoiseError, match="decimal, or bits"):
        TomographyData.from_counts(QuantumCircuit(4), [record])


def test_bits_that_a_spreadsheet_rounded_are_refused():
    for key in ("10110111011101100", "1.01E+16"):
        record = {"preparation": "0" * 17, "basis": "Z" * 17, "counts": {key: 5, "1": 3}}
        with pytest.raises(TNNoiseError, match="spreadsheet"):
            TomographyData.from_counts(QuantumCircuit(17), [record])


def test_calibration_depth_and_frames():
    deep = {**RECORDS[0], "depth": 4, "frames": [1, 2, 3]}
    data = TomographyData.from_counts(LAYER, [deep], calibration=RECORDS[:1])
    assert data.depths.tolist() == [4, 0]
    assert data.settings.frames.tolist() == [[1, 2, 3], [0, 0, 0]]


def test_incomplete_data_names_the_qubit():
    def records(second_states, second_bases):
        return [
            {"preparation": a + b, "basis": c + d, "counts": {"00": 1}}
            for a, b, c, d in product(second_states, "01+r", second_bases, "XYZ")
        ]

    with warnings.catch_warnings(action="error"):
        TomographyData.from_counts(QuantumCircuit(2), records("01+r", "XYZ"))
    with pytest.warns(TNNoiseWarning, match=r": qubit 1 \(physical 7\) is prepared only in 0 and"):
        TomographyData.from_counts(QuantumCircuit(2), records("0", "Z"), physical_qubits=[0, 7])
    with pytest.warns(TNNoiseWarning, match="qubit 1 is prepared only in"):
        TomographyData.from_counts(QuantumCircuit(2), records("01+-", "XYZ"))
    with pytest.warns(TNNoiseWarning, match="qubit 0 is measured only in Z"):
        TomographyData(QuantumCircuit(1), [[0], [1], [2], [3]], 2, np.zeros((4, 1, 1)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(encoding, read):
    assert_clean(read(CLEAN.replace("\n", "\r\n").encode(encoding)))
    assert_clean(read(JSON.encode(encoding), layer=None))


@pytest.mark.parametrize(
    "contents",
    [
        CLEAN.replace(",", ";"),
        f"```csv\n{CLEAN}Total,,,1069\n```",
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("\n", ",,\n"),
        ("Zählungen, Lauf 3\nsep=,\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("1040", '"1,040"'),
        CLEAN.replace(",", ";").replace("1040", "1.040").replace(";7", ";7,0"),
        CLEAN.replace(",001,", ',="001",').replace(",011,", ",'011,"),
        CLEAN.replace(",00", ",").replace(",01", ",1").replace("\n001", "\n1"),
        CLEAN.replace("1040", "40") + "preparation,basis,outcome,count\n0+r,ZXY,001,1000",
        ",Basis,Preparation,000,001,010,011,100,110\n0,ZXY,0+r,2,1040,,,,7\n"
        "1,XXZ,001,0,0,0,5,12,0\n2,YZZ,+10,,,3,,,\n",
        "\n".join(map(json.dumps, RECORDS)),
    ],
)
def test_layouts(contents, read):
    assert_clean(read(contents))


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (CLEAN.replace("\n001", "\n1").replace("+10", "10").replace("0+r", "+0r"), "ambiguous"),
        (CLEAN.replace(",7", ",-7"), "line 3: .*-7"),
        (CLEAN.replace(",7", ",NaN"), "line 3: .*NaN"),
        (CLEAN.replace(",7", ","), "line 3: .*empty"),
        (CLEAN.replace(",7", ""), "line 3: it has 3 cells"),
        (CLEAN.replace("1040", "1,040"), "line 2: it has 5 cells"),
        (CLEAN.replace("count", "count,counts"), "two columns"),
        (CLEAN.split("\n", 1)[1], "no CSV header"),
        (CLEAN.split("\n", 1)[0], "no record"),
        ("preparation,basis,000,#REF!\n000,ZZZ,1,2", "'#REF!' is not an outcome"),
        ("preparation,basis,000,,010\n000,ZZZ,1,2,3", "line 2: a value has no column name"),
        ("preparation,basis,depth,000\n000,ZZZ,,2", "line 2: The depth is empty"),
        (JSON[:-9], "not valid JSON"),
        (JSON.replace('"110"', '"001"'), "'001' twice"),
        ("[" * 100_000, "not valid JSON"),
        ("{}", 'no "records"'),
        (" \n", "empty"),
        (b"PK\3\4", "workbook"),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_a_bad_file_is_named_with_its_cause(contents, cause, read):
    with pytest.raises(TNNoiseError, match=f"counts.*{cause}"):
        read(contents)


def test_layer_and_calibration_from_other_files(read, tmp_path):
    (tmp_path / "layer.qasm").write_text(qasm2.dumps(LAYER))
    (tmp_path / "idle.csv").write_text(CLEAN)
    data = read(CLEAN, layer=tmp_path / "layer.qasm", calibration=tmp_path / "idle.csv")
    assert_clean(data.select(data.depths == 1))
    assert_clean(data.select(data.depths == 0))
    rows = CLEAN.splitlines()
    marked = [f"{rows[0]},kind", *(f"{r},{k}" for k in ("", "calibration") for r in rows[1:])]
    same = read("\n".join(marked))
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(data.settings, name), getattr(same.settings, name))
    with pytest.raises(TNNoiseError, match="which layer"):
        read(CLEAN, layer=None)


def test_an_unknown_column_is_not_ignored_silently(read):
    with pytest.warns(TNNoiseWarning, match="'repeats' is ignored"):
        assert_clean(read("repeats," + CLEAN.strip().replace("\n", "\n4,")))


def test_limits(read, monkeypatch):
    with pytest.raises(TNNoiseError, match="limit of 4096"):
        read(JSON.replace("qubit[3]", "qubit[3000000000]"), layer=None)
    with pytest.raises(TNNoiseError, match="not valid OpenQASM"):
        read(JSON.replace("cx", "cx cx"), layer=None)
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(TNNoiseError, match="past the limit"):
        read(CLEAN)


def test_a_file_may_name_couplers_without_a_gate(tmp_path):
    path, fields = tmp_path / "ring.json", {"layer": qasm3.dumps(LAYER), "records": RECORDS}
    path.write_text(json.dumps({**fields, "edges": [[1, 0], [0, 2], [1, 2]]}))
    assert read_counts(path).edges == [(0, 1), (0, 2), (1, 2)]
    path.write_text(json.dumps({**fields, "edges": [[0, 2]]}))
    with pytest.raises(TNNoiseError, match="which edges lacks"):
        read_counts(path)
