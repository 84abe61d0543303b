"""Logs as loggers, spreadsheets and pandas really write them give the clean log's transitions."""

import decimal
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import lowrank_rl as lr
from lowrank_rl.agents.agent import learner_of
from lowrank_rl.cli import main
from lowrank_rl.data import text
from lowrank_rl.data.store import LOGS
from lowrank_rl.learners.learner import Summary


@pytest.fixture(autouse=True)
def no_fit(monkeypatch):
    monkeypatch.setattr("lowrank_rl.agents.loop.learn_from_told", lambda *_: Summary())


def walk(episodes=30, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"episode": np.arange(episodes).repeat(10)})
    table["step"] = np.arange(len(table)) % 10
    table["state"] = rng.integers(4, size=len(table))
    table["action"] = rng.integers(2, size=len(table))
    return table.assign(reward=1.0 + (table.action == table.state % 2))


def new_agent():
    return lr.LoRaPI.from_spaces(gym.spaces.Discrete(4), gym.spaces.Discrete(2), gamma=0.9, seed=0)


def read(*tables):
    agent = new_agent()
    for table in tables:
        agent.tell(table)
    return np.column_stack(learner_of(agent).store.of(LOGS)[:5])


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.assign(reward=[decimal.Decimal(each) for each in x.reward]),
        lambda x: x.assign(step=pd.to_timedelta(x.step, "h")),
        lambda x: x.assign(step=pd.period_range("2025-01", periods=10, freq="M")[x.step]),
        lambda x: x.assign(step=pd.bdate_range("2025-01-01", periods=10)[x.step]),
        lambda x: x.set_index(["episode", "step"]),
        lambda x: x.assign(action=pd.Categorical.from_codes(x.action, ["low", "high"], True)),
    ],
)
def test_a_columns_type_means_what_it_says(change):
    np.testing.assert_array_equal(read(change(walk()).iloc[::-1]), read(walk()))


def test_a_rolling_window_counts_each_row_once_and_another_log_counts_in_full():
    table = walk()
    with pytest.warns(UserWarning, match="90 transitions that were told before"):
        np.testing.assert_array_equal(read(table[:200], table[100:]), read(table))
    assert len(read(table, walk(seed=1))) == 2 * len(read(table))


@pytest.mark.parametrize("is_interleaved", [False, True])
def test_the_rows_in_which_a_vector_env_resets_are_passed_over(is_interleaved):
    class Climb(gym.Env):
        observation_space = gym.spaces.Discrete(4)
        action_space = gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.height = 0
            return 0, {}

        def step(self, action):
            self.height += int(action)
            return self.height, -1.0, self.height == 3, False, {}

    envs = gym.vector.SyncVectorEnv([Climb] * 3)
    states, rows = envs.reset()[0], []
    for actions in np.random.default_rng(0).integers(2, size=(300, 3)):
        reached, rewards, ended, *_ = envs.step(actions)
        rows += zip(states, actions, rewards, reached, ended, strict=True)
        states = reached
    table = pd.DataFrame(rows, columns=["state", "action", "reward", "next_state", "terminated"])
    table = table if is_interleaved else pd.concat([table[env::3] for env in range(3)])
    with pytest.warns(UserWarning, match="only reset"):
        np.testing.assert_array_equal(read(table), read(table[table.reward != 0]))


def test_rewards_that_are_one_row_late_get_a_warning():
    table = walk()
    with pytest.warns(UserWarning, match="one row late"):
        read(table.assign(reward=table.groupby("episode").reward.shift(fill_value=0)))


def test_an_end_that_is_set_at_every_time_limit_is_no_true_end():
    table = walk().assign(next_state=0, terminals=lambda x: x.step == 9)
    assert not read(table.assign(timeouts=table.terminals))[:, 4].any()


def test_a_code_for_a_missing_value_does_not_become_the_range_of_the_actions(tmp_path, capsys):
    table = walk().assign(action=np.linspace(0, 1, 300))
    table.loc[7, "action"] = -9999
    table.to_csv(tmp_path / "log.csv", index=False)
    assert main(["tell", str(tmp_path / "agent"), str(tmp_path / "log.csv")])
    assert "line 9: action is '-9999" in capsys.readouterr().err


def test_an_episode_of_a_dataset_that_lacks_an_observation_is_named():
    episode = SimpleNamespace(id=17, observations=np.zeros(3), actions=[0] * 3, rewards=[0] * 3)
    with pytest.raises(ValueError, match=r"Episode 17 .* 3 rewards and 3 observations"):
        new_agent().tell(SimpleNamespace(iterate_episodes=lambda: [episode]))


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    pytest.importorskip("pyarrow")
    walk().to_parquet(tmp_path / "log", partition_cols=["episode"])
    np.testing.assert_array_equal(read(tmp_path / "log"), read(walk()))


def test_a_merged_cell_holds_its_value_in_every_row(tmp_path):
    pytest.importorskip("openpyxl")
    walk().set_index(["episode", "step"]).to_excel(tmp_path / "log.xlsx")
    np.testing.assert_array_equal(read(tmp_path / "log.xlsx"), read(walk()))


def test_a_long_csv_file_is_read_exactly_with_or_without_an_odd_cell(tmp_path):
    table = walk(1200).assign(reward=np.random.default_rng(0).normal(size=12_000))
    table.loc[5, "reward"] = 0.5
    table.to_csv(tmp_path / "plain.csv", index=False)
    plain = (tmp_path / "plain.csv").read_text()
    (tmp_path / "odd.csv").write_text(plain.replace(",0.5\n", ",50%\n# a remark\n"))
    for name in ("plain.csv", "odd.csv"):
        np.testing.assert_array_equal(read(tmp_path / name), read(table))


def test_a_label_is_guarded_only_where_a_spreadsheet_would_change_it():
    labels = ["10% off", "10%", "3 march", "3 pm", "=1 off"]
    assert list(map(text.guarded, labels)) == ["10% off", "'10%", "'3 march", "'3 pm", "'=1 off"]
