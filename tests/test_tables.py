"""Tables as people save them read like the clean file, or get a message that names the line."""

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import eitkit as ek

ABMN = ek.protocols.adjacent(8).abmn
VOLTS = np.random.default_rng(0).normal(size=len(ABMN)).round(6)
HEADINGS = ["A", "B", "M", "N", "Voltage"]


def cells(first=0, factor=1):
    return [
        [*map(str, row + first), repr(round(float(v * factor), 6))]
        for row, v in zip(ABMN, VOLTS, strict=True)
    ]


def saved(tmp_path, rows, delimiter=",", name="table.csv"):
    (tmp_path / name).write_text("\n".join(delimiter.join(row) for row in rows), "utf-8")
    return tmp_path / name


def assert_clean(measurement):
    assert_allclose(measurement.readings, VOLTS)
    assert_array_equal(measurement.protocol.abmn, ABMN)


@pytest.mark.parametrize("seed", range(150))
def test_any_mix_of_habits_reads_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    unit, factor = pick(("", 1), (" (V)", 1), (" [mV]", 1e3), ("/µV", 1e6), ("_mV", 1e3))
    delimiter, decimal = pick(
        (",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")
    )
    case, quote = pick(str, str.lower, str.upper), pick("", '"')
    header = [*map(case, HEADINGS[:4]), case(HEADINGS[4]) + unit]
    rows, order = [header, *cells(pick(0, 1), factor)], rng.permutation(5)
    lines = [
        delimiter.join(quote + row[k].replace(".", decimal) + quote for k in order) for row in rows
    ]
    lines.insert(rng.integers(1, len(lines)), pick("", "# paused", delimiter * 4))
    lines = [*pick([], ["Messung für Tank 3", ""], ["# made on 2024-01-05, 10 kHz"]), *lines]
    ending = pick("\n", "\r\n", "\r")
    content = ending.join(lines) + ending * pick(0, 1, 3)
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    (path := tmp_path / pick("a.csv", "a.TXT", "a b.tsv")).write_bytes(content.encode(encoding))
    assert_clean(ek.io.read(path))


@pytest.mark.parametrize("seed", range(100))
def test_a_damaged_table_never_gives_a_traceback(tmp_path, seed):
    rng, path = np.random.default_rng(seed), saved(tmp_path, [HEADINGS, *cells()[:12]])
    content = bytearray(path.read_bytes())
    for place in rng.integers(len(content), size=rng.integers(1, 20)):
        content[place] = rng.choice(list(b',;.\n\t"#-e x09\x00\xff'))
    path.write_bytes(content[: rng.integers(1, 2 * len(content))])
    try:
        assert not np.isinf(ek.io.read(path).readings).any()
    except ValueError as error:
        assert str(error).startswith(str(path))


def test_no_header_and_a_commented_one(tmp_path):
    assert_clean(ek.io.read(saved(tmp_path, cells(1), " ")))
    assert_clean(
        ek.io.read(saved(tmp_path, [["# Voltage", *"NMBA"], *(row[::-1] for row in cells())]))
    )


def test_a_row_of_units(tmp_path):
    assert_clean(ek.io.read(saved(tmp_path, [HEADINGS, [*"----", "mV"], *cells(0, 1e3)])))
    assert_clean(ek.io.read(saved(tmp_path, [HEADINGS, [*"-----"], *cells()])))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Tank 3"],
        [],
        [*"ABMN", "U (mV)"],
        *([*map(float, row)] for row in cells(1, 1e3)),
    ]:
        book.active.append(row)
    book.create_sheet("notes").append(["nothing here"])
    book.save(tmp_path / "a.xlsx")
    assert_clean(ek.io.read(tmp_path / "a.xlsx"))


def test_current_phase_and_imaginary_part(tmp_path):
    rows = [[*HEADINGS, "Current (mA)", "Phase (deg)"], *([*row, "2", "90"] for row in cells())]
    found = ek.io.read(saved(tmp_path, rows))
    assert found.current == 2e-3
    assert_allclose(found.under(ek.protocols.adjacent(8, 1e-3)), 0.5j * VOLTS, atol=1e-12)
    rows = [[*HEADINGS, "imag"], *([*row, "3"] for row in cells())]
    assert_allclose(ek.io.read(saved(tmp_path, rows)).readings, VOLTS + 3j)


def test_vectors_and_frames(tmp_path):
    numbers = [row[4] for row in cells()]
    assert_allclose(ek.io.read(saved(tmp_path, [[n] for n in numbers])).readings, VOLTS)
    assert_allclose(
        ek.io.read(saved(tmp_path, [[n.replace(".", ",")] for n in numbers])).readings, VOLTS
    )
    assert_allclose(ek.io.read(saved(tmp_path, [numbers])).readings, VOLTS)
    frames = ek.io.read(
        saved(tmp_path, [numbers, [*numbers[:5], "", *numbers[6:]], numbers])
    ).readings
    assert np.argwhere(np.isnan(frames)).tolist() == [[1, 5]]
    assert_allclose(frames[2], VOLTS)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["0", "1", "2", "3", "1.5x"], "Line 4 has '1.5x'"),
        (["0", "1", "2"], "Line 4 has 3 cells"),
        (["0", "0", "2", "3", "1.5"], "Line 4 has A = B"),
        (["0", "1.5", "2", "3", "1.5"], "Line 4 needs a whole number"),
        (["0", "1", "2", "3", "inf"], "Line 4 has an infinite"),
    ],
)
def test_errors_name_file_line_and_cause(tmp_path, row, message):
    with pytest.raises(ValueError, match=f"table.csv: {message}"):
        ek.io.read(saved(tmp_path, [HEADINGS, *cells()[:2], row, *cells()[2:]]))


def test_ambiguity_is_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="decimals or thousands"):
        ek.io.read(saved(tmp_path, [HEADINGS, [*"0123", "1,234"]], ";"))
    with pytest.raises(ValueError, match="first_electrode"):
        ek.io.read(saved(tmp_path, [HEADINGS, [*"1234", "1.5"]]), n_electrodes=8)
