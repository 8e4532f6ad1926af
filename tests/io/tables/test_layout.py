"""Names and cells line up, or the run asks."""

import random

import numpy as np
import pytest

from tests.io.helpers import NAN, assert_first_column, told, workbook
from torchest.errors import InputError

UPPER, LOWER = ["Air", "Tank", "Spare", "Pump"], ["Temp", "level", "Tank", "flow"]
PREAMBLES = [
    lambda rng, mark, k: f"setting {k}    {k}    0.5    21.000",
    lambda rng, mark, k: mark.join([f"gain{k}", *["1.5"] * rng.randrange(1, 6)]),
    lambda rng, mark, k: f"# {rng.choice(LOWER)} was checked on day {k}",
    lambda rng, mark, k: rng.choice(["Rig two", "", "Operator: AB", "Tank level log", "2024-01-05"]),
]


def random_table(seed, length=None):
    """Text, and the values under each name. The length changes nothing but the number of rows."""
    rng = random.Random(seed)
    mark, drawn = rng.choice(",;\t "), rng.choice([3, 8, 50] * 3 + [1200])
    length = length or drawn
    has_two_rows = rng.random() < 0.4
    pairs = rng.sample(list(zip(UPPER, LOWER, strict=True)), rng.randint(1, 4))
    columns = [(upper, lower, "numbers") for upper, lower in pairs]
    columns.insert(rng.choice([0, 0, 1]), ("", "t", "time"))
    for name, kind in [("", "numbers"), ("", "text"), ("", "empty"), ("event", "empty"), ("site", "text")]:
        if rng.random() < 0.2:
            columns.insert(rng.choice([len(columns), rng.randint(0, len(columns))]), ("", name, kind))
    if mark == " ":
        # Between spaces, a name without cells and cells without a name would hide each other.
        columns = [column for column in columns if column[2] != "empty"]

    def cell(position, kind, k):
        return {"numbers": f"{100 * position + k % 7}.25", "time": str(k), "text": "ok", "empty": ""}[kind]

    preamble = rng.choice(PREAMBLES)
    lines = [preamble(rng, mark, k) for k in range(rng.choice([0, 1, 3, 40] * 5 + [180, 1100]))]
    marker = rng.choice(["", "", "", "#", "# ", "% ", "* ", "// ", "!"])
    size = 8 if mark == " " and has_two_rows else 0  # Only its place shows which name a word is part of.
    for row in [0, 1][not has_two_rows :]:
        lines.append(marker + mark.join(column[row].ljust(size) for column in columns))
    if rng.random() < 0.2:
        lines.append(marker + mark.join("(m)" if lower else "" for _, lower, _ in columns))
    lines += [mark.join(cell(i, column[2], k) for i, column in enumerate(columns)) for k in range(length)]
    lines += rng.choice([[], [], ["End of log"], ["# closed"]])
    values = {
        f"{upper} {lower}" if has_two_rows else lower: [float(cell(i, kind, k)) for k in range(length)]
        for i, (upper, lower, kind) in enumerate(columns)
        if lower and kind == "numbers"
    }
    return "\n".join(lines) + "\n", values


def outcome(read, text, **keys):
    try:
        return read(text, **keys).y[0, :, 0].tolist()
    except InputError as error:
        assert "data." in str(error)
        return None


def test_a_name_gives_its_own_column_or_a_question(read):
    answered = 0
    for seed in range(150):
        text, values = random_table(seed)
        name = sorted(values)[seed % len(values)]
        found = outcome(read, text, y=name, time="t" if seed % 3 else None)
        assert found in (None, values[name]), seed
        answered += found is not None
        # A word alone means a column only if no other name has it.
        word = name.split()[-1]
        owners = [own for whole, own in values.items() if word in whole.split()]
        assert outcome(read, text, y=word) in (None, *owners[: len(owners) == 1]), seed
    assert answered > 110


def test_length_changes_nothing(read):
    for seed in range(12):
        (short, values), (long, _) = random_table(seed, 50), random_table(seed, 3000)
        keys = {"y": min(values), "time": "t"} if seed % 2 else {"time": "t"}
        few, many = outcome(read, short, **keys), outcome(read, long, **keys)
        assert few == (many and many[:50]), seed


TWO_ROWS = [["", "Air", "Tank", "Spare"], ["t", "Temp", "level", "Tank"], [0, 17, 1.5, 3], [1, 18, 2.5, 4]]


@pytest.mark.parametrize("header", [None, 1, 2])
@pytest.mark.parametrize("form", ["\t", " ", "workbook"])
def test_names_over_two_rows_are_joined(read, form, header):
    lines = "".join(form.join(map(str, row)) + "\n" for row in TWO_ROWS)
    content = workbook(Log=TWO_ROWS) if form == "workbook" else lines
    for name in ("Tank level", "level", 3):
        record = read(content, y=name, time="t", header=header, missing={"tank_level": 2.5})
        assert_first_column(record, [1.5, NAN])
        assert record.y_names == ["Tank level"]
    with pytest.raises(InputError, match=r"data\.y: 'Tank'.*'Tank level', 'Spare Tank'"):
        read(content, y="Tank", header=header)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("* t level +-\n* (m) (m)\n0 1.5 0.1 S\n1 2.5 0.1 S\n", {}),
        ("* t level +-\n* (m) (m)\n0 1.5 0.1 S\n1 2.5 0.1 S\n", {"header": 1}),
        ("// t level\n0 1.5\n1 2.5\n", {}),
        ("!t,level\n0,1.5\n1,2.5\n", {}),
        ("t,level,comment\n0,1.5\n1,2.5\n", {}),
        ("t,level,spare\n0,1.5\n1,2.5\n", {"short_rows": "gaps"}),
        ("t,s,level\ns,m,s\n0,7,1.5\n1,7,2.5\n", {"u": "s"}),
        ("a,b\n" + "5,6\n" * 30 + "t,level\n0,1.5\n1,2.5\n", {}),
        ("# Raw,t,a\n# Fix,t,level\nRaw,0,9\nFix,0,1.5\nRaw,1,9\nFix,1,2.5\n", {}),
        ("Raw,a\nFix,t,level\n" + "Raw,9\n" * 3 + "Fix,0,1.5\nFix,t,level\nFix,1,2.5\n", {}),
        ("# Fix,t,level\n# Raw,t,a\n" + "Raw,0,9\n" * 1500 + "Fix,0,1.5\nFix,1,2.5\n", {}),
        ('# "t";"level"\n"0";"1.5"\n"1";"2.5"\n', {}),
        ("t level\n0 1.5\n1 2.5\nEnd of log\nSaved by AB on 2024-01-05\n", {}),
        ("A,north\nB,south\nsite,t,level\nA,0,1.5\nB,1,2.5\n", {}),
        ('"TOA5","Hill","CR1000"\n"t","RECORD","level"\n"TS","RN","m"\n"","","Avg"\n0,1,1.5\n1,2,2.5\n', {}),
    ],
    ids=lambda value: "",
)
def test_layouts_that_line_up(read, text, keys):
    record = read(text, y="level", time="t", **keys)
    assert_first_column(record, [1.5, 2.5])
    assert (record.y_names, record.intervals, record.warnings) == (["level"], 1, ())


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("* t level\n0 1.5 7\n1 2.5 8\n", {}, "Row 1 has 2 names over 3 columns.*data.y=2"),
        ("* t level flag\n1 0 1.5 S\n2 1 2.5 S\n", {}, "Row 1 has 3 names over 4 columns"),
        ("Air Temp level x\n1 1.5 7\n2 2.5 8\n", {"header": 1}, "Row 1 has 4 names over 3 columns"),
        ("t (s) level\n0 1.5 7\n1 2.5 8\n", {}, "data.y=2"),
        ("t\t\tlevel\tx\n0\t1.5\t7\n1\t2.5\t8\n", {}, "4 names.*3 cells.*data.short_rows"),
        ("t,Flow, l/s,level,x\n0,3,1.5,7\n1,4,2.5,8\n", {}, "5 names.*4 cells"),
        ("*,t,level,note\n0,1.5,7\n1,2.5,8\n", {}, "4 names.*3 cells"),
        ("Tank level log\n# t x level\n0 7 1.5\n1 8 2.5\n", {}, r"row 1 .* or row 2 .*data\.header"),
        ("% \tlevel\tTank\n% t\tgauge\tlevel\n0\t7\t1.5\n1\t8\t2.5\n", {}, "columns 2, 3"),
        ("0,9\n1,9\nt,level\n2,1.5\n3,2.5\n", {}, "no column 'level'"),
        ("# A,level\n# B,level\nA,1\nB,2\n", {}, r"several kinds.*'A' \(data.header=1\), 'B'"),
    ],
)
def test_layouts_that_do_not(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, y="level", **keys)


@pytest.mark.parametrize(
    ("text", "y", "name"),
    [
        ("time  a  b  Air Temp\n2024-01-05 10:00  7  1.5  20\n2024-01-05 10:01  8  2.5  21\n", "b", "b"),
        ("a (m) b\nm s\n7 1.5\n8 2.5\n", "b", "b"),
        ("[Data]\na b c\n7 1.5 3\n8 2.5 4\n", 2, "b"),
    ],
)
def test_counts_that_agree_by_chance(read, text, y, name):
    record = read(text, y=y)
    assert_first_column(record, [1.5, 2.5])
    assert record.y_names == [name]


def test_comment_as_short_as_the_footer_is_no_header(read):
    assert_first_column(read("# rate: 10 Hz\n7,1.5\n8,2.5\n9,3.5\nEnd of log\n", y=2), [1.5, 2.5, 3.5])


@pytest.mark.parametrize("gap", ["NA", ""])
@pytest.mark.parametrize("header", ["", "site,level,note\n"])
def test_row_of_gaps_is_no_header(read, header, gap):
    levels = [NAN, 1.5, NAN, 2.5, NAN, 3.5, NAN, NAN, NAN]
    sites = ["B", "A", "A", "B", "B", "A", "B", "site 1", "site 1"]
    rows = [
        f"{site},{level},{'off' * np.isnan(level).item()}\n"
        for site, level in zip(sites, levels, strict=True)
    ]
    assert_first_column(read(header + "".join(rows).replace("nan", gap), y=2), levels)


@pytest.mark.parametrize("y", ["a", ["a", "b"]])
def test_empty_row_among_readings_may_be_a_step_whichever_are_chosen(read, y):
    text = "a,b\n1.5,7\n,\n2.5,3\n"
    with pytest.raises(InputError, match=r"row 3 is empty.*data\.empty_rows"):
        read(text, y=y)
    np.testing.assert_array_equal(read(text, y=y, empty_rows="gaps").y[0, :, 0], [1.5, NAN, 2.5])


def test_name_in_a_message_can_be_asked_for(read):
    text = "a,a\n3,2.5\n1,1.5\n"
    assert_first_column(read(text, y=read(text).y_names[1]), [2.5, 1.5])


def test_marks_of_a_gap_go_to_the_column_that_has_the_name(read):
    assert_first_column(read("T,t\n1,5\n2,7\n", y="t", missing={"T": 5}), [5, 7])


@pytest.mark.parametrize("length", [50, 3000])
@pytest.mark.parametrize("name", ["", "late"])
def test_column_that_is_filled_late_is_measured(read, name, length):
    rows = [[k, 1.5, None] for k in range(length)]
    rows[-9][2] = 7.5
    text = f"t,a,{name}\n" + "".join(f"{k},{a},{b or ''}\n" for k, a, b in rows)
    for content in (text, workbook(Log=[["t", "a", name], *rows])):
        np.testing.assert_array_equal(read(content, time="t").y[0, -10:-8], [[1.5, NAN], [1.5, 7.5]])


def test_earlier_table_is_not_skipped_without_a_warning(read):
    record = read("a,b\n" + "5,6\n" * 30 + "t,x,level\n0,7,1.5\n1,7,2.5\n2,7,3.5\n", y=3)
    assert "Skipped 31 rows above the table" in record.warnings[0]


@pytest.mark.parametrize("event", [-0.3, 3.4, 9.9, 10.45, 90_000])
@pytest.mark.parametrize("keys", [{}, {"irregular": True, "prefer_grid": True}])
def test_row_without_a_reading_does_not_shape_the_grid(read, event, keys):
    rows = sorted([(k, f"{k}.5,") for k in range(10)] + [(11, ","), (event, ",opened")])
    record = read("t,y,event\n" + "".join(f"{t},{rest}\n" for t, rest in rows), y="y", time="t", **keys)
    assert_first_column(record, [*np.arange(10) + 0.5, *[NAN] * (2 if event < 100 else 0)])
    assert record.intervals == 1
    assert "without a reading" in told(record)


def test_slow_sensor_keeps_the_grid_of_its_log(read):
    record = read("t,y\n" + "".join(f"{k},{'' if k % 3 else k}\n" for k in range(7)), time="t")
    assert_first_column(record, [0, NAN, NAN, 3, NAN, NAN, 6])
