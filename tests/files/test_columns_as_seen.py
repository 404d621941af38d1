"""A column is read as its owner sees it, or a message names the doubt."""

import csv
import datetime

import numpy as np
import pytest

from pisaa_jax.files.tables.reading import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = 1000
START = datetime.datetime(2024, 1, 1)


@pytest.fixture
def saved(tmp_path):
    def save(above=(), **columns):
        columns = {"group": ["a", "b"], **columns}
        rows = [[values[i % len(values)] for values in columns.values()] for i in range(ROWS)]
        with open(path := tmp_path / "table.csv", "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([list(columns), *above, *rows])
        return path

    return save


@pytest.mark.parametrize("pair", [("3.1", "3.10"), ("007", "7"), ("1000", "1e3"), ("250", "250.0")])
def test_labels_that_are_equal_as_numbers(saved, pair):
    both = f"'code' has both '{pair[0]}' and '{pair[1]}'"
    with pytest.warns(UserWarning, match=both + ".*one number"):
        assert len(read_table(saved(code=pair)).levels[1]) == 1
    for source in ({"code": pair * 9}, {"code": np.array(pair * 9)}, [["code"], *zip(pair * 9)]):
        with pytest.warns(UserWarning, match=both + ".*of its own"):
            assert read_table(source).levels == (pair,)


AMOUNTS = ["${:.2f}", "-${:.2f}", "(${:.2f})", "{:.2f} €", "CHF {:.2f}", "R$ {:.2f}", "${:.2f}M"]
AMOUNTS += ["{:.1f}%", "{:.1f} %", "{:.1f}kg", "{:.1f} mg/m3", "{:.1f} °C", "<{:.1f}", "1 00{:.1f}"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%d %b", "%H:%M"]
DATES += ["%Y-%m-%dT%H:%M:%SZ", "%a, %d %b %Y", "%I:%M %p", "%Y年%m月%d日"]
MOMENTS = [START + datetime.timedelta(days=i, minutes=i) for i in range(180)]
MEASURED = {form: [form.format(1.2 + i / 10) for i in range(140)] for form in AMOUNTS}
MEASURED |= {form: [moment.strftime(form) for moment in MOMENTS] for form in DATES}


@pytest.mark.parametrize("form", MEASURED)
def test_prices_percentages_and_dates_are_measurements(saved, form):
    with pytest.raises(ValueError, match="'x' has 1[48]0 different.*measurement.*--ignore 'x'"):
        read_table(saved(x=MEASURED[form]))


def test_dates_in_memory_are_measurements():
    dates = np.array(MOMENTS * 4, "datetime64[ns]")
    for column in (MOMENTS * 4, dates, dates - dates[0]):
        with pytest.raises(ValueError, match="measurement"):
            read_table({"x": column})


@pytest.mark.parametrize("form", ["{}", "{}%", "${}", "{} years"])
def test_many_whole_amounts_give_a_warning(saved, form):
    with pytest.warns(UserWarning, match="100 different values.*measurements"):
        read_table(saved(x=[form.format(i) for i in range(100)]))


@pytest.mark.parametrize(
    "form", ["site {}", "E{}.9", "{0}-{0}9", "Marker {}", "{} Market Street West"]
)
def test_labels_with_digits_are_categories(saved, form):
    assert len(read_table(saved(x=[form.format(i) for i in range(30)])).levels[1]) == 30


def test_a_few_prices_or_dates_are_categories(saved):
    table = read_table(saved(price=["$1.20", "$2.50"], day=["2024-01-01", "2024-01-02"]))
    assert table.levels[1:] == (("$1.20", "$2.50"), ("2024-01-01", "2024-01-02"))


@pytest.mark.parametrize("gap", ["null", "Null", "na", "NAN", "n.a.", "#n/a", "\\N", "#SPILL!"])
def test_gaps_in_any_case(saved, gap):
    path = saved(x=["u", "v", "u", "v", gap])
    with pytest.raises(ValueError, match="marked as missing"):
        read_table(path)
    table = read_table(path, missing="drop")
    assert table.levels[1] == ("u", "v") and len(table.codes) == 0.8 * ROWS


def test_what_only_looks_like_a_gap(saved):
    assert read_table(saved(x=["Na", "K", "None"], y=["-", "+"])).codes.shape == (ROWS, 3)
    with pytest.warns(UserWarning, match="'-' among numbers.*gaps"):
        read_table(saved(x=["1", "2", "-"]))


@pytest.mark.parametrize(
    "units", [",,-,", ",kg,,", "-,-,-,-", ",,(class),", ",,class,", "-,[m],,-"]
)
@pytest.mark.parametrize("missing", ["error", "drop", "level"])
def test_a_sparse_row_of_units_is_named(saved, units, missing):
    path = saved([units.split(",")], x=[1, 2], y=["u", "v"], z=["+", "-"])
    with pytest.raises(ValueError, match=r"row 1 \(line 2\) looks like.*units"):
        read_table(path, missing=missing)


@pytest.mark.parametrize("row", ["a,,,", ",,,-", ",,rare,"])
def test_a_sparse_row_of_data_is_kept(saved, row):
    path = saved([row.split(",")], x=[1, 2, ""], y=["u", "v"], z=["+", "-", ""])
    assert len(read_table(path, missing="level").codes) == ROWS + 1


def test_all_unusable_columns_are_named_at_once(saved):
    path = saved(id=range(ROWS), x=[0, 1], price=MEASURED["${:.2f}"], notes=[""], key=range(300))
    names = ["id", "price", "notes", "key"]
    with pytest.raises(ValueError) as caught:
        read_table(path)
    assert f"ignore={names} (--ignore 'id' --ignore 'price'" in str(caught.value)
    assert read_table(path, ignore=names).names == ("group", "x")
    with pytest.raises(ValueError, match=r"ignore=\['u', 'v'\]"):
        read_table(saved(u=["", "", "x"], v=["", "y", ""]))


def test_labels_that_differ_only_in_inner_spaces(saved):
    with pytest.warns(UserWarning, match="both 'green tea' and 'green  tea'"):
        read_table(saved(x=["green tea", "green  tea"]))
