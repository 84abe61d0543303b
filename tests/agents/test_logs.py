"""Logs as people have them. Each form must give the same transitions as the plain one."""

import gzip
import re
import sys
import zipfile

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st

import lowrank_rl as lr
from lowrank_rl.agents.agent import reader_of
from lowrank_rl.cli import main
from lowrank_rl.data import reading

pytestmark = pytest.mark.usefixtures("in_tmp")

LOG = pd.DataFrame(
    [
        ["A", 1, 1.25, 7, 0, 1.5, 0, 0],
        ["A", 2, 2.5, 8, 2, -2.0, 0, 0],
        ["A", 3, 0.75, 9, 1, 3.0, 1, 0],
        ["B", 1, 4.0, 5, 1, 0.5, 0, 0],
        ["B", 2, 5.5, 6, 0, 6.0, 0, 0],
        ["B", 3, 6.0, 4, 2, 9.0, 1, 1],
    ],
    columns=["Tank", "Week", "Level (m)", "flow", "valve", "margin", "done", "timeout"],
)
COLUMNS = {"episode": "Tank", "state": ["Level (m)", "flow"], "action": "valve", "reward": "margin"}
ROWS = [
    [1.25, 7, 0, 1.5, 2.5, 8, 0],
    [2.5, 8, 2, -2, 0.75, 9, 0],
    [0.75, 9, 1, 3, 0.75, 9, 1],
    [4, 5, 1, 0.5, 5.5, 6, 0],
    [5.5, 6, 0, 6, 6, 4, 0],
]
BOX, THREE = spaces.Box(-np.inf, np.inf, (2,)), spaces.Discrete(3)


def blank(observations=BOX, actions=THREE):
    return lr.LoRaPI.from_spaces(observations, actions, gamma=0.9, seed=0)


def read(table, columns=COLUMNS, agent=None, elements=None):
    return reader_of(agent or blank()).read(table, (), columns, elements).steps


def rows(*given, **more):
    return np.column_stack(read(*given, **more)[:5]).tolist()


def written(text):
    with open("log.csv", "w", encoding="utf-8") as file:
        file.write(text)
    return "log.csv"


@given(st.permutations(range(6)))
def test_the_next_row_of_an_episode_is_the_next_state_in_any_order(order):
    steps = read(LOG.iloc[list(order)])
    assert np.column_stack(steps[:5]).tolist() == ROWS
    assert (steps.steps.tolist(), steps.truncated.tolist()) == ([0, 1, 2, 0, 1], [0, 0, 0, 0, 1])


def saved(name, method, **options):
    def save():
        getattr(LOG, method)(name, **options)
        return name

    return save


def with_title():
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"About": ["tanks"]}).to_excel(book, sheet_name="Notes")
        LOG.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    return "log.xlsx"


FORMS = {
    "semicolons": saved("log.csv", "to_csv", sep=";", decimal=",", float_format="%.3f"),
    "gzip": saved("log.csv.gz", "to_csv"),
    "parquet": saved("log.parquet", "to_parquet"),
    "excel": with_title,
    "dates": lambda: LOG.assign(Week=[f"2025-01-{7 * x:02}" for x in LOG.Week])[::-1],
    "true ends": lambda: LOG.drop(columns="done").assign(absorbing=LOG.done - LOG.timeout),
    **{x: lambda x=x: LOG.to_dict(x) for x in ("dict", "records", "index", "split", "series")},
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_same_transitions(form):
    assert rows(form()) == ROWS


@pytest.mark.parametrize("left_out", [["Tank"], ["Week"], ["Tank", "Week"]])
def test_steps_or_flags_alone_tell_the_episodes(left_out):
    assert rows(LOG.drop(columns=left_out), COLUMNS | {"episode": None}) == ROWS


def test_a_missing_row_is_no_transition_and_a_last_row_may_have_no_action():
    log = pd.DataFrame({"t": [0, 1, 2, 4, 5, 6], "s": [0, 1, 2, 4, 5, 6], "a": [0] * 5 + [None]})
    log = log.assign(r=log.a, terminal=[0] * 5 + [1])
    steps = read(log, None, blank(spaces.Discrete(9)))
    assert (steps.states.tolist(), steps.terminated.tolist()) == ([0, 1, 4, 5], [0, 0, 0, 1])
    assert steps.episodes.tolist() == [0, 0, 1, 1]


def test_done_beside_truncated_is_no_end():
    last = np.arange(40) % 4 == 3
    log = {"state": [0] * 40, "action": [0] * 40, "reward": [1] * 40, "next_state": [0] * 40}
    agent = blank(spaces.Discrete(2)).tell(log | {"done": last, "truncated": last})
    assert agent.values[0] == pytest.approx(10, abs=0.1)
    with pytest.warns(UserWarning, match="10 episodes at step 4, which looks like a time limit"):
        blank(spaces.Discrete(2)).tell(log | {"done": last})


@pytest.mark.parametrize(
    "heading", ["probability", "Cost", "next_pressure", "crashed", "terminted"]
)
def test_a_column_that_may_matter_is_named(heading):
    log = LOG.drop(columns=["done", "timeout"]).assign(note="fine", **{heading: LOG.done})
    with pytest.warns(UserWarning, match=f": '{heading}' may matter"):
        read(log)


def test_the_keys_of_a_dict_space_are_columns_and_hold_its_own_values():
    seen = spaces.Dict(day=spaces.Discrete(7, start=1), stock=spaces.Discrete(4))
    log = {"Stock": [3], "day": [7], "a": [1], "r": [2], "next_stock": [1], "next day": [1]}
    assert rows(log, None, blank(seen)) == [[27, 1, 2, 1, 0]]


def test_values_of_a_space_with_a_start():
    agent = blank(spaces.Discrete(5, start=1))
    log = {"state": [1, 4], "action": [0, 1], "reward": [0, 0], "next_state": [2, 1]}
    with pytest.warns(UserWarning, match="pass elements=True"):
        assert read(log, None, agent).states.tolist() == [1, 4]
    assert read(log, None, agent, False).states.tolist() == [1, 4]
    assert read(log, None, agent, True).states.tolist() == [0, 3]
    with pytest.raises(ValueError, match=r"row 1: the state \(5\).*elements=True"):
        read(log | {"state": [1, 5]}, None, agent)


@pytest.mark.parametrize("space", [spaces.Discrete(40), spaces.Box(0, 40, (1,))])
def test_flags_in_the_place_of_next_states_are_refused(space):
    states = np.arange(40)
    with pytest.raises(ValueError, match="d3rlpy's order"):
        blank(space).tell(states, states % 3, 1.0 * states, np.float32(states % 10 == 9))


MODEL = "state,action,next_state,reward,note\n#1,go,#2,1\n# a comment\n#2,go,,5,x\n"


def test_labels_that_start_with_a_hash_or_that_pandas_made_floats():
    mdp = lr.FiniteMDP.from_table(written(MODEL), gamma=1)
    assert lr.solve(mdp).table()["value"] == [6, 5]
    mdp = lr.FiniteMDP.from_table(written(re.sub("# .*\n|#", "", MODEL)), gamma=1)
    log = pd.read_csv("log.csv").drop(columns="note").assign(terminated=[0, 1])
    assert rows(log, None, lr.LoRaPI(gym.make("FiniteMDP-v0", mdp=mdp)))[0] == [0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("#2,1", "#N/A,1", "line 2: next_state is '#N/A'; that is a spreadsheet's error"),
        ("#1,", "#REF!,", "line 2: state is '#REF!'"),
        ("#2,1\n", '#2,1,"open\n', "line 2: a quotation mark"),
        ("1\n# a comment\n#2,go,,5,x", '1,"\n#2,go,,5,"', "line 2: a quotation mark"),
    ],
)
def test_a_spreadsheets_mishaps_are_named_with_their_line(old, new, message):
    with pytest.raises(ValueError, match=message):
        lr.FiniteMDP.from_table(written(MODEL.replace(old, new)), gamma=1)


def test_a_model_takes_columns_too():
    table = {"x": [0, 1], "y": ["a", "a"], "do": ["go", "go"], "x2": [1, None], "y2": ["a", None]}
    columns = {"state": ["x", "y"], "next_state": ["x2", "y2"], "action": "do", "cost": "fee"}
    answer = lr.solve(lr.FiniteMDP.from_table(table | {"fee": [1, 2]}, gamma=1, columns=columns))
    assert (answer.table()["state"], answer.table()["cost"]) == ([(0, "a"), (1, "a")], [3, 2])


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (LOG, {"reward": "margn"}, "no column 'margn' for reward.*did you mean 'margin'"),
        (LOG, {"rewards": "margin"}, "the key 'rewards'"),
        (LOG, {"state": "flow"}, "a state holds 2 numbers"),
        (LOG.assign(Week=1), {}, "row 1: Week is 1; an earlier row"),
        (LOG.assign(Week="3/1/25"), {}, "write a number, or a date as"),
        (LOG.assign(valve=[*"abcdab"]), {}, "4 labels.*3 values"),
        (LOG.iloc[:, 2:6], {"episode": None}, "nothing that tells its episodes"),
    ],
)
def test_a_mistake_is_explained(table, columns, message):
    with pytest.raises(ValueError, match=message):
        read(table, COLUMNS | columns)


@pytest.mark.parametrize(("form", "extra"), [("excel", "openpyxl"), ("parquet", "pyarrow.parquet")])
def test_a_missing_extra_is_named(form, extra, monkeypatch):
    path = FORMS[form]()
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf"lowrank-rl\[{form}\]"):
        read(path)


@pytest.mark.parametrize("form", ["gzip", "excel", "parquet"])
def test_a_packed_file_that_is_cut_short_is_named(form, in_tmp):
    path = in_tmp / FORMS[form]()
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


def test_the_limit_holds_after_unpacking(in_tmp, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 10**5)
    (in_tmp / "a").write_bytes(gzip.compress(b"0" * 10**6)[:-4] + bytes(4))
    with zipfile.ZipFile("b", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "0" * 10**6)
    pd.DataFrame({"state": np.zeros(10**6)}).to_parquet("c")
    for path in "abc":
        with pytest.raises(ValueError, match="once unpacked, past the limit"):
            read(path)


def test_the_command_line_starts_from_a_log_alone_and_answers_in_its_words(capsys):
    rng = np.random.default_rng(0)
    stock, order = rng.integers(4, size=300), rng.choice(["none", "small", "large"], 300)
    paid = 1.0 * (order == np.array(["large", "small", "none", "none"])[stock])
    pd.DataFrame({"week": range(300), "Stock": stock, "Order": order, "sales": paid}).to_csv(
        "l.csv"
    )
    words = "tell a.npz l.csv --gamma 0 --columns state=Stock action=Order reward=sales --out p.csv"
    assert main(words.split()) == 0
    assert "Order (one of large, none, small)" in capsys.readouterr().out
    assert pd.read_csv("p.csv").Order.tolist() == ["large", "small", "none", "none"]
    assert main(["ask", "a.npz", "-n", "20", "--out", "ask.csv"]) == 0
    assert "Add the columns sales and next_Stock" in capsys.readouterr().out
    pd.read_csv("ask.csv").assign(sales=0, next_Stock=1).to_csv("results.csv")
    assert main(["tell", "a.npz", "results.csv"]) == 0
    assert "0 requests are open" in capsys.readouterr().out
