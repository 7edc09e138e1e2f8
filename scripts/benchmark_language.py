"""The speed of long sums and of joint actions, and the loss of the local search. Run it on an idle machine."""

import importlib
import itertools
import sys
from functools import partial

import gymnasium as gym
import numpy as np
from measuring import DOCS, best_seconds, publish, run_sections, table

import factored_gym as fg
from factored_gym.planners import FVI

PAGE = "performance.md"


def threshold_model(n: int, prime: str) -> fg.FactoredMDP:
    """Machines with a repair action each. The reward needs 68% of them up: now, or with a prime after the step."""
    names = [f"machine_{i}" for i in range(n)]
    wear, repair = [[0.9, 0.1], [0.05, 0.95]], [[0, 1], [0, 1]]
    return fg.FactoredMDP(
        variables=dict.fromkeys(names, 2),
        actions=["wait", *names],
        intermediates=[fg.Sum("up", [name + prime for name in names])],
        transitions=[fg.Transition(name, [name], wear, {name: repair}) for name in names],
        rewards=[fg.Reward(["up"], lambda up: up >= 0.68 * n)],
        start=dict.fromkeys(names, 1),
        discount=0.95,
    )


def _step_seconds(model: fg.FactoredMDP) -> float:
    env = fg.FactoredEnv(model)
    env.reset(seed=0)
    return best_seconds(lambda: [env.step(0) for _ in range(1000)]) / 1000


def sums(write: bool) -> None:
    rows = []
    FVI(rounds=1).plan(threshold_model(20, "'"))  # imports are not planning
    for (label, prime), n in itertools.product([("current", ""), ("next", "'")], [50, 100, 200, 400]):
        build = partial(threshold_model, n, prime)
        building, model = best_seconds(build, 3), build()
        seconds = FVI(rounds=1).plan(model).seconds
        rows.append([f"{n} {label} values", f"{building:.3f}", f"{1e6 * _step_seconds(model):.0f}", f"{seconds:.2f}"])
    publish(PAGE, "sums", table(["Sum of", "Build (s)", "Step (µs)", "One round of FVI (s)"], rows), write)


def joint(write: bool) -> None:
    rows = []
    for n_reboots in (None, 10):
        env = gym.make("factored_gym/SysAdminRing-v0", n_machines=100, max_reboots=n_reboots)
        plan, envs = FVI(exact=False).plan(env), fg.FactoredVectorEnv(fg.model_of(env), 1024)
        observations = envs.reset(seed=0)[0]
        for _ in range(20):
            observations = envs.step(actions := plan.policy(observations))[0]
        decision = best_seconds(partial(plan.policy, observations))
        step = best_seconds(partial(envs.step, actions))
        ours, theirs = (
            fg.evaluate(policy, env, 200, max_steps=100).returns for policy in (plan, fg.heuristic_policy(env))
        )
        times = [f"{plan.seconds:.1f}", f"{1e6 * decision / 1024:.1f}", f"{decision / step:.1f}×"]
        certificate = fg.certify(plan, env, 200)
        rows.append(
            [n_reboots or 1, plan.action_search, *times, fg.Estimate.of(ours - theirs), f"{certificate.share:.1%}"]
        )
    header = [
        "Reboots",
        "Best action by",
        "FVI (s)",
        "Decision (µs)",
        "Decision / step",
        "Lead over heuristic",
        "Certified",
    ]
    publish(PAGE, "joint", table(header, rows), write)


def search(write: bool) -> None:
    sys.path.insert(0, str(DOCS.parent))  # the random problems and their brute force belong to the tests
    search_losses = importlib.import_module("tests.joint_problems").search_losses
    rows = []
    for n_budgets in range(3):
        losses = search_losses(n_budgets, range(10, 30))
        rows.append([n_budgets, f"{np.mean(losses < 1e-9):.0%}", f"{losses.mean():.2%}", f"{losses.max():.0%}"])
    publish(PAGE, "search", table(["Budgets", "Finds the best", "Mean loss", "Worst loss"], rows), write)


if __name__ == "__main__":
    run_sections(__doc__, {section.__name__: section for section in (sums, joint, search)})
