"""Logs as people have them. Each form must give the same transitions as the plain one."""

import gzip
import hashlib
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
from lowrank_rl.data.ledger import digest_of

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


@given(st.lists(st.lists(st.integers(0, 2), min_size=4, max_size=4), min_size=1))
def test_the_digest_that_files_keep_is_of_the_sorted_rows(table):
    in_order = np.array(sorted(table, key=lambda row: row[::-1]), float)
    assert digest_of([np.array(table)]).tobytes() == hashlib.sha256(in_order.tobytes()).digest()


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
        (LOG.assign(Week=[1, 2, 3, 1, 2, None]), {}, "row 5: Week is empty; .* units or totals"),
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
    assert "Add the column sales, then" in capsys.readouterr().out
    pd.read_csv("ask.csv").assign(sales=0, next_Stock=1).to_csv("results.csv")
    assert main(["tell", "a.npz", "results.csv"]) == 0
    assert "0 requests are open" in capsys.readouterr().out


def drifting(n=600, length=30, seed=0):
    """A level that the valve moves, in episodes that are in order."""
    rng = np.random.default_rng(seed)
    valve = rng.integers(3, size=n)
    moves = (valve - 1 + rng.normal(0, 0.3, n)).reshape(-1, length)
    level = (moves.cumsum(axis=1) - moves + rng.normal(size=(len(moves), 1))).ravel()
    names = {"state_0": level, "state_1": rng.normal(size=n), "action": valve}
    return pd.DataFrame(names | {"reward": -(level**2), "episode": np.arange(n) // length})


HOURS = pd.date_range("2025-03-29 06:00", periods=600, freq="h")
DAYS = pd.date_range("2024-12-20", periods=600)
CLOCKS = {
    "date and time": {"Time": HOURS.strftime("%H:%M"), "Date": HOURS.strftime("%Y-%m-%d")},
    "dots": {"Date": HOURS.strftime("%d.%m.%Y"), "Time": [f"{x}:00" for x in HOURS.hour]},
    "slashes": {"Date": DAYS.strftime("%Y/%m/%d")},
    "packed": {"Date": DAYS.strftime("%Y%m%d").astype(int)},
    "date and weekday": {"Day": DAYS.day_name(), "Date": DAYS},
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_dates_and_times_put_shuffled_rows_in_order(clock):
    log = drifting()
    assert rows(log.assign(**clock).sample(frac=1, random_state=0), None) == rows(log, None)


def test_a_year_and_a_week_go_together():
    log, (years, weeks) = drifting(), np.divmod(np.arange(600), 52)
    assert rows(log.assign(Week=weeks, Year=years), None) == rows(log, None)


@pytest.mark.parametrize(
    ("heading", "values"),
    [("T", np.sin(np.arange(360))), ("Hour", HOURS.hour[:360]), ("Date", DAYS.strftime("%d.%m"))],
)
def test_a_guessed_step_does_not_reorder_a_log_unasked(heading, values):
    plain = drifting(360, 24)
    log = plain.assign(**{heading: values[:360]})
    with pytest.raises(ValueError, match=f"'{heading}' may hold the step, but would put the rows"):
        read(log, None)
    assert rows(log, {"step": None}) == rows(plain, None) != rows(log, {"step": heading})


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_rows_with_no_step_are_noticed(seed):
    shuffled = (log := drifting(seed=seed)).sample(frac=1, random_state=seed)
    with pytest.warns(UserWarning, match="the rows look shuffled"):
        read(shuffled, None)
    assert len(rows(shuffled, {"step": None})) == len(rows(log, None)) == 580


def test_a_target_need_not_be_the_next_state():
    log, agent = drifting().drop(columns="state_1"), blank(spaces.Box(-99, 99, (1,)))
    with pytest.warns(UserWarning, match="'Target' is read as the next state"):
        read(log.assign(Target=2.0), None, agent)
    with pytest.warns(UserWarning, match="'Target' may matter"):
        found = rows(log.assign(Target=2.0), {"state": "state_0"}, agent)
    assert found == rows(log, None, agent)


@pytest.mark.parametrize("form", ["next {} ({})", "{} ({})_next", "{}_next [{}]"])
def test_headings_may_differ_in_their_brackets_alone(form):
    log = {"Temp (in)": [1], "Temp (out)": [2], "a": [0], "r": [0]}
    log |= {form.format("Temp", "out"): [4], form.format("Temp", "in"): [3]}
    assert rows(log, {"state": ["temp (in)", "temp (out)"]}) == [[1, 2, 0, 0, 3, 4, 0]]
    with pytest.raises(ValueError, match="no column 'Temp' for state"):
        read(log, {"state": ["Temp", "Temp (out)"]})
    with pytest.raises(ValueError, match="named twice"):
        read(log, {"state": ["Temp (in)", "temp (in)"]})


def test_a_log_that_has_grown_gives_only_its_new_rows():
    log = drifting(120)
    agent = blank().tell(log[:75])
    told = reader_of(agent).read(log, (), None, None)
    assert told.repeats == 72
    assert np.column_stack(told.steps[:5]).tolist() == rows(log, None)[72:]
    assert not reader_of(agent).read(drifting(120, seed=1), (), None, None).repeats


def test_a_grown_log_of_numbered_states_is_known_by_its_steps_or_else_gets_a_warning():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(rng.integers(3, size=(900, 3)), columns=[*"sar"]).assign(t=range(900))
    agent = blank(THREE).tell(log[:100])
    assert len(rows(log, None, agent)) == 800
    assert len(rows(log[100:], None, agent)) == 799
    log = log.drop(columns="t").assign(terminated=False)
    agent = blank(THREE).tell(log[:100], columns={"step": None})
    with pytest.warns(UserWarning, match="starts with the 99 transitions that were told before"):
        read(log, {"step": None}, agent)


@pytest.mark.filterwarnings("always::UserWarning")
def test_the_command_line_names_its_own_flags_and_spares_other_files(capsys, in_tmp):
    def says(words, code=2):
        assert main(words.split()) == code
        return "".join(capsys.readouterr())

    order = np.random.default_rng(0).choice(["small", "large"], 120).astype(object)
    order[:3] = "smal", "n/a", "Large"
    log = {"week": range(120), "Stock": np.arange(120) % 3, "action": order, "Cost (EUR)": 1}
    pd.DataFrame(log).to_csv("l.csv", index=False)
    assert "--columns state='its heading'" in says("tell a.npz l.csv")
    said = says("tell a.npz l.csv --columns state=Stock", 0)
    assert "Columns: state=Stock action=action cost=Cost (EUR) step=week." in said
    assert "action has 'smal', 'n/a', 'Large', which may be mistyped" in said
    assert "Add the columns Cost (EUR) and" in says("ask a.npz -n 5 --out b.csv", 0)
    assert "name with .csv" in says("ask a.npz --out b.xlsx")
    assert "--actions is not used" in says("ask a.npz --actions 9", 0)
    assert "There is no file m.csv" in says("tell a.npz m.csv")
    (in_tmp / "b.npz").write_bytes(saved := (in_tmp / "a.npz").read_bytes())
    assert "would overwrite" in says("export a.npz b.npz")
    assert (in_tmp / "b.npz").read_bytes() == saved
