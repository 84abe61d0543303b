"""Logs with one decision a row, from a table to a verdict and a column of actions."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import lowrank_rl as lr
from lowrank_rl.cli import main

OFFERS = np.array(["Call", "Letter", "Nothing"])
BEST = {"East": 0, "North": 2, "South": 0, "West": 1}
COLUMNS = {"state": ["Region", "Spend"], "action": "Offer", "reward": "Profit"}


def customers(count, rng):
    spend = pd.Series(rng.uniform(0, 100, count).round(2)).mask(rng.random(count) < 0.1)
    return pd.DataFrame({"Region": rng.choice(list(BEST), count), "Spend": spend})


def log(count=900, seed=0, habit=0.5, best=BEST, first_day="2025-01-01"):
    """The best offer of a region earns 1 more than the others. The habit is to do nothing."""
    rng = np.random.default_rng(seed)
    table = customers(count, rng)
    offers = np.where(rng.random(count) < habit, 2, rng.integers(3, size=count))
    mean = (offers == table.Region.map(best)) + table.Spend.fillna(50) / 50
    days = pd.Timestamp(first_day) + pd.to_timedelta(np.arange(count) // 10, "D")
    return table.assign(Date=days, Offer=OFFERS[offers], Profit=rng.normal(mean, 0.5))


def new_agent(actions=3):
    states = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    return lr.LoRaPI.from_spaces(states, gym.spaces.Discrete(actions), gamma=0, seed=0)


def by_region(agent):
    return agent.predict({"Spend": [50] * 4, "Region": list(BEST)})[0].tolist()


@pytest.fixture(scope="module")
def agent():
    return new_agent().tell(log(), columns=COLUMNS)


def test_text_is_a_category_and_the_interval_covers_the_true_gain(agent):
    report = agent.report()
    assert by_region(agent) == list(BEST.values())
    assert (report.verdict, report.episodes) == ("better", 900)
    assert report.advantage_interval[0] < 1 - (1 / 4 + 1 / 3) / 2 < report.advantage_interval[1]


def test_predict_takes_blanks_new_levels_and_single_rows(agent):
    table = pd.DataFrame({"Region": ["West", "Mars", None], "Spend": [None, 5, np.nan], "x": 0})
    assert agent.predict(table)[0].tolist() == [1, 0, 0]  # calls are best on average
    assert agent.predict(table.iloc[0])[0] == agent.predict({"Region": "West", "Spend": 1})[0] == 1
    with pytest.raises(ValueError, match="no column 'Spend'"):
        agent.predict(table[["Region"]])


def test_a_saved_agent_and_its_export_act_as_it_does(tmp_path):
    table = log(3000)
    is_special = (table.Spend > 60) & (table.Region == "North")  # which takes a rule
    table["Profit"] += 3 * (is_special & (table.Offer == "Letter"))
    agent = new_agent().tell(table, columns=COLUMNS)
    states = np.column_stack([np.arange(500) % 5 - 1, np.linspace(-10, 110, 500)])
    states[::7, 1] = states[::11, 0] = np.nan
    actions = agent.predict(states)[0]
    assert agent.predict({"Region": ["North"] * 2, "Spend": [20, 80]})[0].tolist() == [2, 1]
    agent.save(tmp_path / "agent")
    loaded = lr.LoRaPI.load(tmp_path / "agent")
    assert loaded.report() == agent.report()
    np.testing.assert_array_equal(loaded.predict(states)[0], actions)
    agent.export(tmp_path / "policy.onnx")
    session = pytest.importorskip("onnxruntime").InferenceSession(tmp_path / "policy.onnx")
    np.testing.assert_array_equal(session.run(None, {"observation": states})[0], actions)


def test_a_log_that_never_varies_its_action_gives_no_verdict_and_says_so():
    table = log(habit=0)
    table = table[(table.Offer == "Call") == table.Region.isin(["North", "West"])]
    table = table[table.Offer != "Letter"]
    table["Profit"] += 2 * (table.Offer == "Call")
    report = new_agent().tell(table, columns=COLUMNS).report()
    assert report.verdict == "unclear"


def test_propensities_are_checked_and_used():
    table = log()
    chances = np.where(table.Offer == "Nothing", 2 / 3, 1 / 6)
    report = new_agent().tell(table.assign(Propensity=chances), columns=COLUMNS).report()
    assert report.advantage == pytest.approx(17 / 24, abs=0.12)
    with pytest.raises(ValueError, match=r"row 0: Propensity is 0.*above 0"):
        new_agent().tell(table.assign(Propensity=0), columns=COLUMNS)


def test_rows_that_are_told_again_count_once():
    table = log()
    agent = new_agent().tell(table[:600], columns=COLUMNS)
    with pytest.warns(UserWarning, match="300 transitions that were told before"):
        agent.tell(table[300:])
    assert "told 300 " in agent.history[-1].note


def test_a_policy_gives_way_only_to_one_that_the_new_rows_favour(monkeypatch):
    agent = new_agent().tell(log(), columns=COLUMNS)
    before = agent.report().advantage
    poor = "lowrank_rl.learners.decisions.fitting.CrossFit.held_out_actions"
    monkeypatch.setattr(poor, lambda fit: np.ones_like(fit.log.actions))
    report = agent.tell(log(200, seed=1, first_day="2025-04-01")).report()
    assert report.advantage == before
    assert "200 rows that were told since" in str(report)


def test_drift_is_dated_and_the_policy_follows_the_new_rows():
    agent = new_agent().tell(log(1500), columns=COLUMNS)
    changed = BEST | {"East": 1, "South": 2}
    agent.tell(log(600, seed=1, best=changed, first_day="2025-06-01"))
    assert by_region(agent) == list(changed.values())
    assert any(
        f"drifted since 2025-{day}" in str(agent.report()) for day in ("05-2", "05-3", "06-0")
    )


def test_ask_seeks_an_action_that_the_log_lacks_and_a_later_log_may_bring_it():
    table = log()
    agent = new_agent().tell(table[table.Offer != "Nothing"], columns=COLUMNS)
    assert 2 not in by_region(agent)
    states, actions = agent.ask(600)
    assert np.mean(actions == 2) > 0.5
    best = np.array(list(BEST.values()))[states[:, 0].astype(int)]
    assert by_region(agent.tell(states, actions, (actions == best) + states[:, 1] / 50))[1] == 2


def test_the_command_line_goes_from_a_spreadsheet_to_a_column_of_offers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log().to_csv("log.csv", index=False)
    (tmp_path / "new.csv").write_text("Spend,Name,Region\n-1.5,=cmd,West\n,007,North\n")
    roles = ["state=Region,Spend", "action=Offer", "reward=Profit"]
    main(["tell", "agent.npz", "log.csv", "--gamma", "0", "--columns", *roles])
    main(["predict", "agent.npz", "new.csv", "--out", "offers.csv"])
    written = (tmp_path / "offers.csv").read_text()
    assert written == "Spend,Name,Region,Offer\n-1.5,'=cmd,West,Letter\n,007,North,Nothing\n"


def test_its_figure_shows_how_often_each_action_is_taken(agent):
    _, shares = lr.plots.report(agent).axes
    widths = [bar.get_width() for bar in shares.patches]
    assert widths == pytest.approx([1 / 6, 1 / 6, 2 / 3, 1 / 2, 1 / 4, 1 / 4], abs=0.05)


def test_a_new_label_widens_the_actions_and_the_agent_still_saves(tmp_path):
    table = log(1500)
    agent = new_agent(2).tell(table[:700].query("Offer != 'Nothing'"), columns=COLUMNS)
    with pytest.warns(UserWarning, match="new actions 'Nothing'"):
        agent.tell(table[700:])
    agent.save(tmp_path / "agent")
    assert by_region(lr.LoRaPI.load(tmp_path / "agent")) == list(BEST.values())


def test_an_agent_with_an_env_learns_on_from_a_log_with_blanks():
    class Call(gym.Env):
        observation_space = gym.spaces.Box(0, 100, (2,), np.float64)
        action_space = gym.spaces.Discrete(3)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.state = 1.0 * self.np_random.integers([4, 100])
            return self.state, {}

        def step(self, action):
            is_best = action == list(BEST.values())[int(self.state[0])]
            return self.state, is_best + self.state[1] / 50, True, False, {}

    agent = lr.LoRaPI(Call(), gamma=0, seed=0)
    with pytest.warns(UserWarning, match="taken as the env's"):
        agent.tell(log(), columns=COLUMNS)
    assert by_region(agent.learn(300)) == list(BEST.values())


def test_rows_with_no_date_do_not_hide_drift():
    changed = BEST | {"East": 1, "South": 2}
    table = pd.concat([log(1500), log(600, seed=1, best=changed, first_day="2025-06-01")])
    table["Date"] = table.Date.mask(np.arange(len(table)) == 7)
    agent = new_agent().tell(table, columns=COLUMNS)
    agent.tell(log(10, seed=2, best=changed).drop(columns="Date"))
    assert by_region(agent) == list(changed.values())
    with pytest.warns(UserWarning, match="'Called' holds dates"):
        new_agent().tell(table[:40].rename(columns={"Date": "Called"}), columns=COLUMNS)


def test_a_log_of_one_action_is_never_beaten():
    for seed in range(4):
        report = new_agent().tell(log(100, seed, habit=1), columns=COLUMNS).report()
        assert (report.verdict, report.advantage) == ("unclear", 0)


def test_a_frame_with_none_of_the_headings_is_read_by_position(agent):
    table = pd.DataFrame({"a": [0.0, 3.0], "b": [10.0, 20.0]})
    assert agent.predict(table)[0].tolist() == [0, 1]
    assert agent.predict(table.iloc[1])[0] == 1
