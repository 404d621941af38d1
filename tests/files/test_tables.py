import csv
import io
import os
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pisaa_jax.files.tables import delimited
from pisaa_jax.files.tables.reading import read_table
from pisaa_jax.files.tables.table import Table

TEXT = "smoker,dose,drink\n" + "yes,1,café\nno,2,tea\nyes,10,None\nno,1,tea\n" * 2
BODY = TEXT.partition("\n")[2]
NAMES = ("smoker", "dose", "drink")
LEVELS = (("no", "yes"), ("1", "2", "10"), ("None", "café", "tea"))
CODES = [[1, 0, 1], [0, 1, 2], [1, 2, 0], [0, 0, 2]] * 2
FUZZ = settings(derandomize=True, database=None, deadline=None, max_examples=250)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def plain(table):
    return table.names, table.levels, table.codes.tolist()


def values(table):
    return [[table.levels[j][code] for j, code in enumerate(row)] for row in table.codes]


SAME_TABLE = {
    "plain": TEXT,
    "semicolons": TEXT.replace(",", ";"),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "spaces": TEXT.replace(",", "  "),
    "padding": TEXT.replace(",", " , "),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "windows-1252": TEXT.encode("cp1252"),
    "separate accent": TEXT.replace("é", "e\u0301", 1),
    "sep line": "sep=;\n" + TEXT.replace(",", ";"),
    "title": "Survey of 2024\n\n" + TEXT,
    "title with a comma": "Survey, 2024\n" + TEXT.replace(",", ";"),
    "padded title": "Survey,,\n,,\n" + TEXT,
    "export notes": "Exported,2024-01-05\n# by hand, twice, slowly\n" + TEXT,
    "blank rows": TEXT.replace("tea\n", "tea\n\n  \n,,\n"),
    "trailing delimiters": TEXT.replace("\n", ",\n"),
    "number spellings": TEXT.replace(",1,", ",1.0,", 1).replace(",10,", ",1e1,", 1),
    "decimal comma": TEXT.replace(",", ";").replace(";1;", ";1,0;", 1),
    "quotes": TEXT.replace("yes", '"yes"'),
}


@pytest.mark.filterwarnings("ignore:.*count as one number")
@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_way_of_saving_gives_the_same_table(read, form):
    table = read(SAME_TABLE[form])
    assert plain(table) == (NAMES, LEVELS, CODES)
    assert table.codes.dtype == np.uint8


@pytest.mark.parametrize("coding", [("0", "1", "2"), ("-1", "5", "99"), ("a", "b", "c")])
def test_codings_give_the_same_codes(read, coding):
    table = read("x,constant\n" + "".join(f"{coding[i]},7\n" for i in (2, 0, 1, 0)))
    assert plain(table) == (("x", "constant"), (coding, ("7",)), [[2, 0], [0, 0], [1, 0], [0, 0]])


def test_long_whole_numbers_stay_apart(read):
    levels = ("9007199254740992", "9007199254740993")
    assert read("a\n" + "\n".join(levels)).levels == (levels,)


def test_header_detection(read):
    assert plain(read(BODY)) == (("X1", "X2", "X3"), LEVELS, CODES)
    assert read("Survey\n" + BODY).codes.tolist() == CODES
    assert read(TEXT.replace("yes", "smoker")).names == NAMES
    assert read("0,1,2\n" + "0,1,1\n1,0,2\n", header=True).names == ("0", "1", "2")
    assert len(read("0,1,2\n" + "0,1,1\n1,0,2\n", header=False).codes) == 3


REFUSED = [
    ("", "empty"),
    ("a,b\n", "no rows of data"),
    ("0,1,2\n0,1,1\n1,0,2\n", "cannot tell.*--header.*--no-header"),
    ("2019,2020\n0,1\n1,0\n", "cannot tell"),
    ("maybe,1,tea\n" + BODY, "cannot tell"),
    ("a,b;c\n1,2;3\n", "both ',' and ';'.*--delimiter"),
    ("a,a\n0,1\n", "2 columns are named 'a'"),
    ("a,,c\n0,1,1\n", "column 2 has no name"),
    ("a,b\n0,\n1,\n", "column 'b' has no values.*--ignore"),
    (TEXT + "no,1\n", r"row 9 \(line 10\) has 2 cells where the first row has 3"),
    (TEXT + "no,1,tea,x\n", "has 4 cells"),
    (TEXT + 'no,1,"tea\nno,1,tea\n', "line 10 is not valid CSV"),
    (TEXT + "no,,tea\n", r"row 9 \(line 10\), column 'dose' is blank.*drop.*--missing level"),
    (TEXT + "no,NA,tea\n", r"marked as missing \(NA\)"),
    (TEXT + "Total,28,\n", "row 9.*totals"),
    ("a,b\nkg,cm\n0,1\n1,0\n0,0\n", "row 1.*units"),
    (TEXT + TEXT, "cannot tell"),
    ("a,b\n" + "0,1\n" * 1500 + "a,b\n0,1\n0,1\n", r"row 1501 \(line 1502\) repeats the header"),
    ("id,a\n" + "".join(f"p{i},{i % 2}\n" for i in range(6)), "'id'.*an ID.*--ignore 'id'"),
    ("id,a\n" + "".join(f"{i},{i % 2}\n" for i in range(999)), "more than 255"),
    (",a\n" + "".join(f"{i},{i % 2}\n" for i in range(9)), "--ignore 'X1'"),
    ("cm\n" + "".join(f"{i % 25 / 10}\n" for i in range(150)), "measurement"),
    ("a,b\n是,否\n".encode("gbk"), "--encoding"),
    (TEXT.encode() + b"no,1,caf\xe9\n", "--encoding"),
    (b"PK\x03\x04workbook", "not a text file"),
]


@pytest.mark.parametrize("content, message", REFUSED, ids=[message for _, message in REFUSED])
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match="table.csv: .*" + message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [{"missing": "skip"}, {"header": "yes"}, {"delimiter": ";;"}, {"encoding": "klingon"}]
    + [{"encoding": "ascii"}, {"ignore": ["age"]}],
)
def test_bad_options_are_named(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read(TEXT, **options)


def test_options_settle_ambiguity(read):
    assert read("a,b;c\n1,2;3\n", delimiter=";").names == ("a,b", "c")
    assert read("a,b\n是,否\n".encode("gbk"), encoding="gbk").levels == (("是",), ("否",))
    table = read("id,a\n" + "".join(f"{i},{i % 2}\n" for i in range(999)), ignore="id")
    assert table.names == ("a",) and table.codes.sum() == 499


def test_missing_values(read):
    assert plain(read(TEXT + "ex,,tea\n", missing="drop")) == (NAMES, LEVELS, CODES)
    table = read(TEXT + "no,,tea\nno,NA,tea\n", missing="level")
    assert values(table)[-2:] == [["no", "", "tea"], ["no", "NA", "tea"]]
    with pytest.raises(ValueError, match="every row"):
        read("a,b\n1,\n,1\n", missing="drop")


@pytest.mark.parametrize(
    "row, doubt", [("Yes,1,tea", "both 'yes' and 'Yes'"), ("no,1o,tea", "'1o' among numbers")]
)
def test_likely_slips_give_a_warning(read, row, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert values(read(TEXT + row))[-1] == row.split(",")


def test_sources_in_memory():
    rows = [line.split(",") for line in TEXT.splitlines()]
    columns = {name: column for name, *column in zip(*rows, strict=True)}
    records = np.rec.fromarrays(list(columns.values()), names=NAMES)
    for source in (rows, np.array(rows), columns, records, read_table(rows)):
        assert plain(read_table(source)) == (NAMES, LEVELS, CODES)
    assert read_table(read_table(rows), ignore=["dose"]).names == ("smoker", "drink")
    table = read_table(np.array([[0, 1, 2], [0, 1.5, -2]]))
    assert values(table) == [["0", "1", "2"], ["0", "1.5", "-2"]]


def test_data_frames():
    pandas = pytest.importorskip("pandas")
    frame = pandas.read_csv(io.StringIO(TEXT + "no,,tea"), keep_default_na=False, na_values=[""])
    for source in (frame, frame.convert_dtypes(), frame.astype("category")):
        assert plain(read_table(source, missing="drop")) == (NAMES, LEVELS, CODES)
        with pytest.raises(ValueError, match="row 9, column 'dose' is blank"):
            read_table(source)


@pytest.mark.parametrize(
    "source, message",
    [
        (None, "got NoneType"),
        ([], "empty"),
        ({}, "no columns"),
        ([1, 2], "each row"),
        ([[1, 2], [1]], "row 2 has 1 cells"),
        ([[1, [2]]], "numbers or text"),
        ([[1, None], [1, 2]], "blank"),
        ({"a": [1], "b": [1, 2]}, "differ in length"),
        (np.zeros((2, 2, 2)), "shape"),
        (Table(("a",), (("x",),), np.array([[1]])), "index its levels"),
        ("no such file.csv", "no such file.csv: cannot read"),
        (np.broadcast_to(0, (10**7 + 2, 1)), "10,000,000 rows"),
        (np.broadcast_to(0, (2, 1001)), "1,000 columns"),
        (np.broadcast_to(0, (10**6, 201)), "200,000,000 cells"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(ValueError, match=message):
        read_table(source)


def test_a_mostly_empty_column_is_named_before_it_costs_most_rows(read):
    text = "a,b,notes\n" + "x,y,\ny,x,\n" * 10 + "x,x,call\ny,y,call\n"
    with pytest.raises(ValueError, match="20 of 22 rows.*mostly empty.*--ignore 'notes'"):
        read(text)
    with pytest.warns(UserWarning, match="20 of 22 rows.*dropped.*--ignore 'notes'"):
        assert len(read(text, missing="drop").codes) == 2


def test_limits_hold_for_files(read, monkeypatch):
    rows = "".join(f"v{i % 255}\n" for i in range(510))
    assert len(read("a\n" + rows).levels[0]) == 255
    with pytest.raises(ValueError, match="more than 255"):
        read("a\n" + rows + "w\n")
    with pytest.raises(ValueError, match="line is longer"):
        read("a" * (delimited.MAX_LINE + 1))
    monkeypatch.setattr("pisaa_jax.files.tables.table.MAX_ROWS", 7)
    with pytest.raises(ValueError, match="limit of 7 rows"):
        read(TEXT)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[TEXT.encode()], daemon=True).start()
    assert read_table(pipe).codes.tolist() == CODES


@pytest.mark.parametrize("name", ["SPECT.train", "spect.csv", "sachs.csv", "alarm.csv"])
def test_public_tables(data_folder, name):
    path = data_folder / "tables" / name
    rows = [line.split(",") for line in path.read_text().splitlines()]
    names = rows.pop(0) if name.endswith(".csv") else [f"X{i}" for i in range(1, 24)]
    table = read_table(path)
    assert list(table.names) == names and values(table) == rows


PIECES = [*',,;\t"\n\n\r 01ab.é\0#', "sep=", "NA", "1e99", "\ufeff", "a,b\n", "0,1\n"]


@FUZZ
@given(
    st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
    st.sampled_from([None, True, False]),
    st.sampled_from(["error", "drop", "level"]),
)
@pytest.mark.filterwarnings("ignore:column")
def test_any_file_gives_a_table_or_a_value_error(read, content, header, missing):
    try:
        table = read(content, header=header, missing=missing)
    except ValueError as error:
        assert "table.csv: " in str(error)
    else:
        assert len(set(table.names)) == len(table.levels) == table.codes.shape[1]
        assert [len(set(column)) for column in table.codes.T] == list(map(len, table.levels))


LABELS = ["0", "1", "-7", "2.5", "lo", "very high", "None", "thé", "a,b", "c;d", 'e"f', "g\nh"]


@FUZZ
@given(
    st.integers(1, 4).flatmap(
        lambda n: st.lists(st.tuples(*[st.sampled_from(LABELS)] * n), min_size=1, max_size=6)
    ),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "A title\r\n\r\n"]),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:column")
def test_saved_tables_are_never_misread(read, rows, delimiter, encoding, title, header):
    rows, names = rows * 2, ("w", "x", "y", "z")[: len(rows[0])]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([names] * header + rows)
    if len(names) == 1:  # One column shows neither its delimiter nor where a title ends.
        content, options = text.getvalue(), {"delimiter": delimiter}
    else:
        content, options = title + text.getvalue(), {}
    try:
        table = read(content.encode(encoding), **options)
    except ValueError as error:
        assert "-header" in str(error) or "--delimiter" in str(error)
    else:
        assert values(table) == list(map(list, rows))
        assert (table.names == names) == header
