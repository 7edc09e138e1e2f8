import json
import subprocess
import sys

import pytest
from PIL import Image

import factored_gym as fg
from factored_gym.support import extras
from tests.examples import DATA, SYSADMIN_OPTIMAL, pump


def test_plan_saves_plots_and_evaluates_alike(run):
    code, out, err = run("plan SysAdminRing-v0 --set n_machines=4 --set dynamics=ippc --save p.npz --plot p.png --json")
    report = json.loads(out)
    assert (code, err, report["plan"]["converged"]) == (0, "", True)
    assert report["plan"]["start_value"] == pytest.approx(SYSADMIN_OPTIMAL["ippc", "ring", 4][0], abs=1e-3)
    assert Image.open("p.png").width > 500
    again = run("evaluate factored_gym/SysAdminRing-v0 --set n_machines=4 --set dynamics=ippc --plan p.npz --json")
    assert json.loads(again[1])["evaluation"] == report["evaluation"]
    assert "another model" in run("evaluate SysAdminRing-v0 --set n_machines=4 --plan p.npz")[2]


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("list", "factored_gym/Highway-v0"),
        ("describe SysAdmin-v0 --set topology=[[],[0],[0,1]]", "3 variables, 8 states"),
        ("describe Inventory-v0", "the sum of stock, arriving_0, -demand"),
        ("describe Inventory-v0", "-10, -9, ..., 20"),
        ("describe Airline-v0 --set n_spokes=1 --json", '"fg.STEP"'),
        ("describe pump.json --set horizon=3 --json", '"horizon": 3'),
        ("plan pump.json --planner exact --episodes 1", "guarantee: optimal"),
        ("plan pump.json --planner alp --certify", "% of optimal, with 95% confidence"),
        ("plan CoffeeRobot --option projection=normalized --episodes 20", "guarantee: contraction"),
        ("plan FrozenLake-v1 --discount 0.99 --episodes 20", "value of the start: 0.542"),
        ("plan --rddl Navigation_MDP_ippc2011 1 --episodes 20", "horizon=40"),
        ("describe --rddl SysAdmin_MDP_ippc2011 1 --set joint=true", "1,024 joint actions"),
        ("plan pump.json --set horizon=5 --planner exact --certify --json", '"method": "optimal"'),
        ("evaluate Highway-v0 --policy heuristic --episodes 5", "heuristic"),
        (
            "compare pump.json --agents fvi,qlearning --option qlearning.final_epsilon=0.2 --steps 50 --seeds 2 "
            "--episodes 20",
            "minus fvi",
        ),
        (
            "compare --rddl SysAdmin_MDP_ippc2011 1 --agents myopic,random --seeds 1 --episodes 9 --json",
            '"share_of_optimal": 0.',
        ),
        ("list", "1,024 joint"),
        (
            "describe SysAdmin-v0 --set n_machines=200 --set max_reboots=7",
            "2^200 joint actions, before the constraints",
        ),
        ("describe Inventory-v0 --set shops=2", "the sum of shop_0_order, shop_1_order is at most 9"),
        ("describe RestlessBandit-v0 --set n_arms=200 --json", f'"n_actions": {2**200},'),
        ("describe SysAdmin-v0 --set n_machines=1030 --set max_reboots=1030 --json", '"n_actions": null'),
        ("plan Queues-v0 --set buffers=2 --planner exact --episodes 5 --max-steps 50", "reward per step"),
        ("plan SysAdmin-v0 --set n_machines=3 --set max_reboots=2 --episodes 5 --no-exact", "chosen by listing"),
        ("plan RestlessBandit-v0 --set n_arms=3 --episodes 5 --json", '"action_search": "listing"'),
        ("evaluate Intersections-v0 --set joint=true --policy heuristic --episodes 5", "256 joint actions"),
        ("plan --help", "examples:"),
    ],
)
def test_commands_print_their_result(run, command, expected):
    pump().save("pump.json")
    code, out, _ = run(command)
    assert code == 0
    assert expected in out


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("plan SysAdminRnig-v0", "did you mean 'SysAdminRing-v0'"),
        ("plan SysAdminRing-v0 --set n_machnes=3", "did you mean 'n_machines'"),
        ("plan SysAdminRing-v0 --set n_machines=many", "n_machines must be an integer"),
        ("plan SysAdminRing-v0 --set n_machines", "NAME=VALUE"),
        ("plan SysAdminRing-v0 --set n_machines=3 --set n_machines=4", "given twice"),
        ("plan SysAdminRing-v0 --set max_episode_steps=0", "max_episode_steps must be"),
        ("plan SysAdminRing-v0 --option projeciton=l1", "did you mean 'projection'"),
        ("plan SysAdminRing-v0 --set n_machines=64 --planner exact", "Use FVI"),
        ("plan SysAdminRing-v0 --save nowhere/p.npz", "no folder nowhere"),
        ("plan SysAdminRing-v0 --plot p.txt", "picture type"),
        ("plan SysAdminRing-v0 --episodes 0", "--episodes"),
        ("plan SysAdminRing-v0 --sett a=1", "unrecognized"),
        ("plan missing.json", "missing.json: No such file"),
        ("plan CartPole-v1", "no factored model"),
        ("plan FrozenLake-v1", "add --discount"),
        ("plan", "name an env"),
        ("plan --rddl Nothing 1", "unknown rddlrepository problem"),
        (f"evaluate --plan {DATA / 'model_v1.json'}", "not a factored-gym plan"),
        (f"evaluate {DATA / 'model_v1.json'} --policy heuristic", "only the built-in tasks"),
        ("plan CoffeeRobot-v0 --save a.png --plot ./a.png", "would overwrite the file of --save"),
        ("plan pump.json --save ./pump.json", "would overwrite the input"),
        ("plan FrozenLake-v1 --discount 0.9 --set desc=abc", "cannot make FrozenLake-v1"),
        ("describe a:b:c", "cannot make a:b:c"),
        ("describe CoffeeRobot-v0 --set env_id=3", "unknown argument 'env_id'"),
        ("compare CoffeeRobot-v0 --agents fvi --option fvi.name=3", "unknown argument 'name'"),
        ("compare CoffeeRobot-v0 --agents random --option random.name=3", "unknown argument 'name'"),
        ("compare CoffeeRobot-v0 --agents ppo --option ppo.algorithm=dqn", "unknown argument 'algorithm'"),
        ("compare CoffeeRobot-v0 --agents ppo --option ppo.n_envs=0", "n_envs must be"),
        ("compare CoffeeRobot-v0 --agents ppo --option ppo.learning_rate=fast", "cannot be text"),
        ("compare CoffeeRobot-v0 --agents rmax --option rmax.planner=alp", "must be an FVI"),
        (f"compare {DATA / 'model_v1.json'} --agents heuristic", "no heuristic"),
        ("compare CoffeeRobot-v0 --agents fvi,ppoo", "did you mean 'ppo'"),
        ("compare CoffeeRobot-v0 --agents fvi --option ppo.gamma=1", "unknown agent"),
        ("compare CoffeeRobot-v0 --agents fvi --option rounds=1", "expected AGENT.NAME=VALUE"),
        ("describe Highway-v0 --set render_mode=3", "cannot make Highway-v0"),
        ("describe FrozenLake-v0", "did you mean 'FrozenLake-v1'"),
    ],
)
def test_a_mistake_gets_one_line_and_exit_code_2(run, command, expected):
    pump().save("pump.json")
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert expected in err


@pytest.mark.filterwarnings("always::factored_gym.ConvergenceWarning")
def test_non_convergence_warns_and_exits_with_1(run):
    code, out, err = run("plan CoffeeRobot-v0 --option max_iterations=2 --episodes 5 --json")
    assert (code, json.loads(out)["plan"]["converged"]) == (1, False)
    assert "warning: FVI did not converge" in err


def test_a_missing_extra_gives_the_install_command(run, monkeypatch):
    def missing(name):
        raise ModuleNotFoundError(name)

    monkeypatch.setattr(extras, "importlib", type("Bare", (), {"import_module": missing}))
    code, _, err = run("plan CoffeeRobot-v0 --plot p.png")
    assert code == 2
    assert 'pip install ".[plot]"' in err


def test_importing_and_help_load_nothing_heavy():
    code = "import sys, factored_gym.cli as c; c.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "tqdm", "PIL", "matplotlib", "torch", "factored_gym.planners"} & set(loaded)


def test_describe_spells_out_budgets_and_constraints(run):
    fg.FactoredMDP(
        {"cash": range(4)},
        action_variables={"pears": range(3), "bag": ["no", "yes"]},
        transitions=[fg.Transition("cash", [], [0.25] * 4)],
        rewards=[fg.Reward(["pears"], [0, 1, 2])],
        constraints=[
            fg.Budget({"pears": 1.5, "bag": 1}, at_most="cash", at_least=0),
            fg.Constraint(["pears", "bag"], lambda pears, bag: pears < 2 or bag == "yes"),
        ],
        start={"cash": 1},
        discount=0.9,
    ).save("market.json")
    text, report = run("describe market.json")[1], json.loads(run("describe market.json --json")[1])
    assert "the sum of 1.5 * pears, bag is at least 0 and at most cash\na condition on pears, bag" in text
    assert report["action_variables"] == {"pears": [0, 1, 2], "bag": ["no", "yes"]}
    assert report["constraints"] == [
        {"kind": "budget", "terms": {"pears": 1.5, "bag": 1}, "at_least": 0, "at_most": "cash"},
        {"kind": "constraint", "scope": ["pears", "bag"]},
    ]
