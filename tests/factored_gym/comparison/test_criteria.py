import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.agents.catalogue import default_agents
from factored_gym.planners import FVI
from tests.examples import pump

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning:(matplotlib|pyparsing)")


def corridor():
    """Each step costs 1, and the way out is four steps to the right. Going left never ends."""
    moves = fg.Transition("x", ["x"], lambda x: max(x - 1, 0), {"right": lambda x: min(x + 1, 4)})
    way_out = fg.Terminal(["x"], lambda x: x == 4)
    return fg.FactoredMDP({"x": 5}, ["left", "right"], [moves], [fg.Reward([], -1)], {"x": 0}, 1, terminals=[way_out])


def battery():
    """Resting pays 1. Charging and then selling pays 5 in two steps."""
    charge = fg.Transition("full", [], [1, 0], {"charge": [0, 1]})
    pay = fg.Reward(["full"], [1, 1], {"charge": [0, 0], "sell": [0, 5]})
    return fg.FactoredMDP({"full": 2}, ["rest", "charge", "sell"], [charge], [pay], {"full": 0}, criterion="average")


def test_at_discount_1_an_endless_policy_is_cut_and_the_others_find_the_way_out():
    result = fg.compare(
        corridor(), ["myopic", "exact", "fvi", "alp", "rmax", "qlearning"], 1000, 1, episodes=2, checkpoints=2
    )
    assert [row["mean"] for row in result.summary()] == [-1000, -4, -4, -4, -4, -4]
    assert result.optimal.returns == [-4, -4]
    assert "longer than 1,000 steps are cut" in result.table()


def test_the_average_criterion_scores_reward_per_step(tmp_path):
    settings = {"steps": 1000, "seeds": 1, "out": tmp_path, "episodes": 2, "checkpoints": 2, "max_steps": 50}
    agents = ["myopic", "exact", "fvi", "rmax", "qlearning"]
    result = fg.compare(battery(), agents, warm_up=10, **settings)
    assert [row["mean"] for row in result.summary()] == [1, 2.5, 2.5, 2.5, 2.5]
    assert result.summary()[0]["share_of_optimal"] == 0.4
    assert "over steps 11 to 50" in fg.load_comparison(tmp_path).table()
    with pytest.raises(fg.InputError, match="warm_up was 10, and is now 20"):
        fg.compare(battery(), agents, warm_up=20, **settings)


@pytest.mark.parametrize(("model", "best"), [(corridor(), -4), (battery(), 2.5)], ids=["total", "average"])
def test_a_network_learns_with_the_stand_in_discount(model, best):
    env = gym.wrappers.TimeLimit(fg.FactoredEnv(model), 50)
    policy = fg.agents.SB3Agent("ppo").fit(env, 3000, 0, lambda steps, policy: None)
    assert (policy.learner.gamma, fg.evaluate(policy, env, 2).mean) == (0.99, best)


@pytest.mark.parametrize("planner", [FVI("singles"), FVI("singles", "normalized")], ids=["auto", "published"])
@pytest.mark.parametrize(("model", "best"), [(corridor(), -4), (battery(), 2.5)], ids=["total", "average"])
def test_rmax_takes_both_criteria_with_any_fvi(model, best, planner):
    env = gym.wrappers.TimeLimit(fg.FactoredEnv(model), 50)
    policy = fg.agents.RMax(3, 200, planner).fit(env, 400, 0, lambda steps, policy: None)
    assert fg.evaluate(policy, env, 2).mean == best


def test_the_papers_fvi_is_refused_without_a_discount():
    with pytest.raises(fg.InputError, match="'paper' cannot take this env.*discount below 1"):
        fg.compare(corridor(), {"paper": FVI(projection="normalized")})


def strict_pump():
    return fg.FactoredEnv(pump(preconditions=[fg.Precondition("repair", ["pump"], [True, False])]), strict=True)


@pytest.mark.parametrize(
    ("env", "agent", "reason"),
    [
        (fg.FactoredEnv(battery()), "alp", "no average reward"),
        (fg.FactoredEnv(pump(horizon=3)), "alp", "no horizon"),
        (gym.wrappers.FlattenObservation(fg.FactoredEnv(pump())), "rmax", "FlattenObservation"),
        (gym.wrappers.FlattenObservation(fg.FactoredEnv(pump())), "qlearning", "FlattenObservation"),
        (strict_pump(), "ppo", "maskable_ppo"),
    ],
)
def test_an_agent_that_cannot_take_the_env_says_so_before_any_run(tmp_path, env, agent, reason):
    with pytest.raises(fg.InputError, match=f"'{agent}' cannot take this env.*{reason}"):
        fg.compare(env, ["random", agent], out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert agent not in default_agents(env)


@pytest.mark.parametrize(
    ("model", "limits", "message"),
    [
        (pump(), {"warm_up": 5}, "criterion='average'"),
        (battery(), {"warm_up": 5, "max_steps": 5}, "no step to count"),
        (pump(), {"max_steps": 0}, "max_steps must be"),
    ],
)
def test_bad_limits_are_refused(model, limits, message):
    with pytest.raises(fg.InputError, match=message):
        fg.compare(model, ["random"], **limits)


@pytest.mark.parametrize("model", [pump(), corridor(), battery()])
def test_a_windows_console_can_print_the_results(model):
    result = fg.compare(model, ["exact", "random"], seeds=2, episodes=5, max_steps=20)
    text = f"{result}\n{result!r}\n{result.runs}\n{result.score('random')}\n{result.difference('exact', 'random')}"
    assert text.encode("cp1252").decode("cp1252") == text
    assert np.isfinite(result.summary()[1]["overall_low"])
