import csv
import datetime
import io
import subprocess
import sys
import zipfile

import pytest

from pilearn_gym import TabularMDP
from pilearn_gym.envs import LostSales
from pilearn_gym.files.tables import workbooks
from tests.files.test_files import EUROPEAN, EXPECTED, PLAIN
from tests.references import assert_same_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def cells(text, separator=","):
    """Split a CSV text, and type the numbers as a spreadsheet would."""

    def typed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    return [[*map(typed, row)] for row in csv.reader(io.StringIO(text), delimiter=separator)]


def save(path, **sheets):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.fixture(params=["dict", "pandas", "polars", "xlsx", "ods"])
def read(request, tmp_path):
    def read(rows):
        columns = {title: column for title, *column in zip(*rows, strict=True)}
        source = tmp_path / f"m.{request.param}"
        if request.param == "xlsx":
            save(source, model=rows)
        elif request.param == "ods":
            pytest.importorskip("odf")
            pytest.importorskip("python_calamine")
            pytest.importorskip("pandas").DataFrame(columns).to_excel(source, index=False)
        elif request.param == "polars":
            source = pytest.importorskip("polars").DataFrame(columns, strict=False).lazy()
        elif request.param == "pandas":
            source = pytest.importorskip("pandas").DataFrame(columns)
        else:
            source = columns
        return TabularMDP.read(source)

    return read


@pytest.mark.parametrize(
    "rows",
    [
        cells(PLAIN),
        cells(EUROPEAN.replace("1250,5", "1.250,50 €"), ";"),
        cells(PLAIN.replace("0.25", "25%").replace("0.75", "3/4").replace("-2", "(2)")),
        cells(PLAIN.replace("probability", "Probability (%)").replace("next_state", " To ")),
        cells("Machine,b,c,d,e\n,,,,\n" + PLAIN + ",,,,\n# checked,,,,"),
    ],
)
def test_every_source_takes_the_spellings_of_a_csv_file(read, rows):
    assert_same_model(EXPECTED, read(rows))


def test_numbers_as_labels_and_flags(read):
    rows = [["s", "a", "to", "p", "cost", "done"], [2, 1.0, 3, 1, 1.125, True]]
    mdp = read([*rows, [3, 1.0, 2, 1, 0.0, None]])
    assert (list(mdp.state_labels), list(mdp.action_labels)) == ([2, 3], [1])
    assert (mdp.rewards.tolist(), mdp.terminated.tolist()) == ([-1.125, 0], [True, False])


def test_a_gap_is_named_with_its_row(read):
    with pytest.raises(
        ValueError, match=r"reward is missing \((the data frame, row 3|m.\w+, row 5)"
    ):
        read(cells(PLAIN.replace("-3", "")))


def test_a_typed_number_is_never_ambiguous(tmp_path):
    save(tmp_path / "m.xlsx", model=cells(EUROPEAN.replace("1250,5", "1.251"), ";"))
    assert TabularMDP.read(tmp_path / "m.xlsx").rewards.tolist() == [1.251, -2, 0.5, -3]


def test_a_fraction_that_became_a_date(tmp_path):
    rows = cells(PLAIN)
    rows[2][3] = datetime.date(2026, 1, 4)
    save(tmp_path / "m.xlsx", model=rows)
    with pytest.raises(ValueError, match=r"row 3.*into a date"):
        TabularMDP.read(tmp_path / "m.xlsx")


def test_the_sheet_with_a_model_is_found_and_a_choice_is_left_to_the_user(tmp_path):
    path, model = tmp_path / "m.xlsx", [[None, *row] for row in cells(PLAIN)]
    save(path, notes=[["About"]], empty=[], model=[[], *model, [*[None] * 8, "a note"]])
    assert_same_model(EXPECTED, TabularMDP.read(path))
    save(path, old=cells(PLAIN.replace("-3", "-4")), new=model)
    assert_same_model(EXPECTED, TabularMDP.read(path, sheet="new"))
    for options, message in ({}, "sheets 'old', 'new'"), ({"sheet": "x"}, "no sheet 'x'"):
        with pytest.raises(ValueError, match=message):
            TabularMDP.read(path, **options)
    save(path, notes=[["About"]], model=cells(PLAIN.replace("action", "what")))
    with pytest.raises(ValueError, match=r"no column for action \(m.xlsx, sheet 'model', row 1"):
        TabularMDP.read(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        TabularMDP.read(path)


def test_cells_merged_down_count_in_each_row(tmp_path):
    if not hasattr(pytest.importorskip("python_calamine").CalamineSheet, "merged_cell_ranges"):
        pytest.skip("this python-calamine does not report merged cells")
    book = save(tmp_path / "m.xlsx", model=cells(PLAIN))
    for span in "A2:A3", "B2:B4", "A4:A5":
        book["model"].merge_cells(span)
    book.save(tmp_path / "m.xlsx")
    assert_same_model(EXPECTED, TabularMDP.read(tmp_path / "m.xlsx"))


def test_a_workbook_without_the_extra_says_what_to_install(tmp_path, monkeypatch):
    save(tmp_path / "m.xlsx", model=cells(PLAIN))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ValueError, match=r"pilearn-gym\[excel\]"):
        TabularMDP.read(tmp_path / "m.xlsx")


def test_a_pandas_index_and_its_own_types():
    frame = pytest.importorskip("pandas").read_csv(io.StringIO(PLAIN)).convert_dtypes()
    frame = frame.astype({"next_state": "category"})
    assert_same_model(EXPECTED, TabularMDP.read(frame.set_index(["state", "action"])))
    assert_same_model(EXPECTED, TabularMDP.read(frame.to_dict()))
    frame.loc[1, "state"] = None
    with pytest.raises(ValueError, match=r"state is missing \(the data frame, row 1"):
        TabularMDP.read(frame)


@pytest.mark.parametrize("name", ["m.csv", "m.xlsx", "m.ods"])
def test_the_index_of_a_saved_frame_does_not_fill_an_empty_row(tmp_path, name):
    for module in "python_calamine", "openpyxl", "odf":
        pytest.importorskip(module)
    frame = pytest.importorskip("pandas").read_csv(io.StringIO(PLAIN + ",,,,\n#checked,,,,"))
    (frame.to_csv if name == "m.csv" else frame.to_excel)(tmp_path / name)
    assert_same_model(EXPECTED, TabularMDP.read(tmp_path / name))


@pytest.mark.parametrize("source", [None, [1, 2], {}, {"s": [1], "a": [1, 2]}, {"s": 1}])
def test_what_is_no_table(source):
    with pytest.raises(ValueError, match="data frame"):
        TabularMDP.read(source)


def test_no_frame_library_is_imported():
    check = (
        "import sys, pilearn_gym; print({'pandas', 'polars', 'python_calamine'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"


def test_a_grids_labels_survive_an_npz_file(tmp_path):
    table = LostSales().table()
    table.write(tmp_path / "m.npz")
    assert_same_model(table, TabularMDP.read(tmp_path / "m.npz"))


@pytest.mark.parametrize("column", range(7))
@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "=1-1"])
def test_a_failed_formula_is_named(tmp_path, cell, column):
    rows = [[*row, 0, None] for row in cells(PLAIN)]
    rows[0][-2:] = "terminated", "start"
    rows[2][column] = cell
    save(tmp_path / "m.xlsx", model=rows)
    cause = "a formula with no saved value" if cell[0] == "=" else f"the error {cell}"
    with pytest.raises(ValueError, match=rf"under {rows[0][column][:4]}.*{cause} \(m.xlsx, row 3"):
        TabularMDP.read(tmp_path / "m.xlsx")


@pytest.mark.parametrize("row", [["#REF!"] * 5, ["#REF!", *[None] * 4]])
def test_a_row_of_errors_does_not_vanish(read, row):
    with pytest.raises(ValueError, match=r"(#REF!|is missing) \(.*row"):
        read([*cells(PLAIN), row])


def test_an_error_as_libreoffice_saves_it(tmp_path):
    for module in "python_calamine", "odf":
        pytest.importorskip(module)
    frame = pytest.importorskip("pandas").read_csv(io.StringIO(PLAIN))
    frame.assign(done=["", "HERE", "", ""]).to_excel(tmp_path / "a.ods", index=False)
    error = b'office:string-value="" xmlns:calcext="urn:c" calcext:value-type="error"'
    with (
        zipfile.ZipFile(tmp_path / "a.ods") as old,
        zipfile.ZipFile(tmp_path / "m.ods", "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name).replace(b'office:string-value="HERE"', error)
            new.writestr(
                name, content.replace(b' office:value="HERE"', b"").replace(b"HERE", b"#N/A")
            )
    with pytest.raises(ValueError, match=r"under terminated holds the error #N/A \(m.ods, row 3"):
        TabularMDP.read(tmp_path / "m.ods")


def test_a_format_that_hides_errors_gets_a_warning_at_a_gap(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "_with_errors_as_text", lambda path: None)  # as for .xls
    save(tmp_path / "m.xlsx", model=cells(PLAIN))
    assert_same_model(EXPECTED, TabularMDP.read(tmp_path / "m.xlsx"))
    save(tmp_path / "m.xlsx", model=[*cells(PLAIN), ["#REF!"] * 5, ["# the end"]])
    with pytest.warns(UserWarning, match="Row 6 .* cannot be told apart"):
        TabularMDP.read(tmp_path / "m.xlsx")


def test_columns_with_an_index_are_joined_by_it():
    frame = pytest.importorskip("pandas").read_csv(io.StringIO(PLAIN))
    columns = dict(frame) | {"reward": frame.reward.sort_values()}
    assert_same_model(EXPECTED, TabularMDP.read(columns))
    assert_same_model(EXPECTED, TabularMDP.read({k: c.to_dict() for k, c in columns.items()}))
    with pytest.raises(ValueError, match=r"different orders.* 'action' has no index"):
        TabularMDP.read(columns | {"action": frame.action.tolist()})
    with pytest.warns(UserWarning, match="different indexes.* by position"):
        shifted = TabularMDP.read(columns | {"reward": frame.reward.set_axis(range(1, 5))})
    assert_same_model(EXPECTED, shifted)
