import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lowrank_rl as lr
from lowrank_rl.cli import main
from lowrank_rl.data import cells, reading

HEADER = ["state", "action", "next_state", "probability", "cost"]
ROWS = [
    ["home", "drive", "café, north", 0.75, 1200.5],
    ["home", "drive", "home", 0.25, 2.0],
    ["home", "fly", "=end", 1.0, 1300.0],
    ["café, north", "007", "=end", 1.0, 3.0],
]
HOME = (0.75 * 1203.5 + 0.5) / 0.75
SOLVED = {
    "state": ["home", "café, north", "=end"],
    "action": ["drive", "007", None],
    "cost": pytest.approx([HOME, 3, 0]),
}


def written(rows, delimiter=",", newline="\n", quoting=csv.QUOTE_MINIMAL):
    csv.writer(
        text := io.StringIO(), delimiter=delimiter, lineterminator=newline, quoting=quoting
    ).writerows(rows)
    return text.getvalue()


def solved(table):
    return lr.solve(lr.FiniteMDP.from_table(table, gamma=1)).table()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "model.csv"


def test_frames_and_dicts_come_back_under_their_labels_and_as_costs():
    frame = pd.DataFrame(ROWS, columns=HEADER)
    for table in (
        frame,
        frame.convert_dtypes(),
        frame.set_index(HEADER[:2]),
        frame.to_dict("list"),
    ):
        assert solved(table) == SOLVED
    mdp = lr.FiniteMDP.from_table(frame, gamma=1)
    assert lr.policy_values(mdp, [1, 2, 0]).tolist() == [1300, 3, 0]
    assert lr.score(mdp, [1, 2, 0]).worst_loss == pytest.approx(1300 - HOME)
    assert mdp.q_values([0, 3, 0])[0, 1:].tolist() == [1300, np.inf]
    assert lr.solve(mdp, periods=1, terminal_values=[0, 900, 0]).policy[0, 0] == 1


@settings(max_examples=150)
@given(st.data())
def test_a_file_reads_the_same_however_it_was_saved(path, data):
    def any_of(*choices):
        return data.draw(st.sampled_from(choices))

    mark, percent, case = any_of(".", ","), any_of("", "%", " %"), any_of(str, str.upper, str.title)
    grouped = any_of("{}", "{:,}")

    def number(text):
        return text if mark == "." else text.translate(str.maketrans(",.", ".,"))

    rows = [[case(name).replace("_", any_of("_", " ", "")) for name in HEADER] + ["note"]]
    for *labels, chance, cost in ROWS:
        chance = f"{100 * chance:g}{percent}" if percent else str(chance)
        padded = [label + any_of("", " ", "\u00a0") for label in labels]
        rows += [
            [*padded, number(chance), number(grouped.format(cost)), "x"],
            *any_of([], [[""] * 6]),
        ]
    order = data.draw(st.permutations(range(6)))
    rows = [*any_of([], [["Routes, 2025"], []]), *([[row[i] for i in order] for row in rows]), []]
    text = written(rows, any_of(*",;\t|"), any_of("\n", "\r\n", "\r"), any_of(0, 1))
    path.write_bytes(text.encode(any_of("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")))
    assert solved(path) == SOLVED


@pytest.mark.parametrize(
    ("label", "encoding"), [("новый", "cp1251"), ("正常", "gbk"), ("mały", "cp1250")]
)
def test_labels_in_another_code_page_get_a_warning(path, label, encoding):
    path.write_bytes(written([HEADER, [label, "go", "", 1, 0]]).encode(encoding))
    with pytest.warns(UserWarning, match="line 2 reads .* save it as UTF-8"):
        solved(path)


@pytest.mark.filterwarnings("ignore:.*(is not Unicode|may matter)")
@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 170),
            st.integers(0, 3),
            st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"%", b"-", b"e9"]),
        ),
        max_size=3,
    )
)
def test_a_damaged_file_is_read_or_refused_by_name(path, damage):
    raw = bytearray(written([HEADER, *ROWS]).encode())
    for start, length, insert in damage:
        raw[start : start + length] = insert
    path.write_bytes(raw)
    try:
        outcome = lr.solve(lr.FiniteMDP.from_table(path, gamma=0.5)).values
    except ValueError as error:
        outcome = str(error)
    assert "model.csv" in outcome if isinstance(outcome, str) else np.isfinite(outcome).all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "0.2", r"line 2.*'home', action 'drive' \(lines 2, 3\) sum to 0.95"),
        ("0.25", "25", "line 3: probability is '25'.*% sign"),
        ("0.25", "0,25", "line 3: there are 6 cells"),
        ("2.0", "#N/A", "line 3: cost is '#N/A'"),
        ("2.0", "", "line 3: cost is empty"),
        ("drive,home", "drive,Home", "line 3.*'home' has; spell them alike"),
        ("home,fly", ",fly", "line 4: state is empty"),
        ("next_state", "later", "line 1: there is no column next_state"),
        ("probability", "reward", "add a column named probability"),
        ("probability", "Cost", "both mean cost"),
        ("fly,", '"fly,', "line 4"),
        ("state,", "PK\3\4", "save the sheet as CSV"),
    ],
)
def test_a_mistake_is_named_with_its_line(path, old, new, message):
    path.write_text(written([HEADER, *ROWS]).replace(old, new, 1), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        solved(path)


def test_numbers_as_people_write_them():
    examples = {
        "1/4": 0.25,
        "(1,200.50)": -1200.5,
        "−3 €": -3,
        "1 200,5": 1200.5,
        "1,234,567": 1234567,
    }
    assert {text: cells.number(text, set()) for text in examples} == examples
    assert (cells.number("1,234", {"."}), cells.number("1,234", {","})) == (1234, 1.234)
    for text, marks in (("1,234", set()), ("1.234", {","})):
        with pytest.raises(ValueError, match="thousands"):
            cells.number(text, marks)


def test_numbered_states_are_put_in_order_and_may_each_have_their_own_actions():
    nodes = np.random.default_rng(0).permutation(2000)
    table = {
        "from": nodes,
        "action": [f"to {n + 1}" for n in nodes],
        "to": nodes + 1.0,
        "cost": nodes * 0 + 1,
    }
    mdp = lr.FiniteMDP.from_table(table, gamma=1)
    best = lr.solve(mdp)
    assert (mdp.n_actions, mdp.labelled(best.policy)[7]) == (1, "to 8")
    np.testing.assert_allclose(best.values, np.arange(2000, -1, -1))


def test_a_table_past_the_limit_is_refused(path, monkeypatch):
    path.write_text(written([HEADER, *ROWS]), encoding="utf-8")
    monkeypatch.setattr(reading, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="past the limit"):
        solved(path)


def test_every_command_takes_the_file(in_tmp, capsys):
    (in_tmp / "m.csv").write_text(written([HEADER, *ROWS]), encoding="utf-8")
    for command in (
        "solve m.csv --gamma 1 --out best.csv",
        "solve m.csv --periods 2",
        "train m.csv --gamma 1 --budget 300 --out a.npz",
        "evaluate m.csv a.npz",
        "compare m.csv --budgets 100 --seeds 1",
        "diagnose m.csv",
        "ask b.npz --env m.csv -n 20",
    ):
        assert main(command.split()) == 0
    said = capsys.readouterr().out
    assert all(
        text in said for text in ("gap          0.0000", "mean cost", "| period", ",home,fly")
    )
    best = list(csv.reader(io.StringIO((in_tmp / "best.csv").read_text("utf-8-sig"))))
    assert best[2:] == [["café, north", "'007", "3.0"], ["'=end", "", "0.0"]]
    assert main(["solve", "m.csv", "--out", "m.csv"]) == 2


def test_a_mark_among_semicolons_may_be_for_thousands(path):
    path.write_text("state;action;next_state;cost\na;x;b;1.200\na;y;b;900")
    with pytest.raises(ValueError, match=r"line 2.*thousands"):
        solved(path)
    path.write_text("state;action;next_state;cost\na;x;b;1.200\na;y;b;900.5\nb;z;; € - ")
    assert solved(path)["cost"] == [1.2, 0]
