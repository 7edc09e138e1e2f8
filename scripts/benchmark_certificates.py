"""How much of the optimum the default planner is certified to earn, on models of several kinds."""

import time

from measuring import machine, publish, run_sections, table

import factored_gym as fg
from factored_gym.planners import FVI

EPISODES = 2000
MODELS = {
    "SysAdmin ring of 30": lambda: fg.envs.sysadmin_model(30),
    "SysAdmin ring of 100": lambda: fg.envs.sysadmin_model(100),
    "SysAdmin grid of 6 × 6": lambda: fg.envs.sysadmin_model(36, topology="grid"),
    "Competition's SysAdmin 1: 10 machines, 40 steps": lambda: fg.from_rddl("SysAdmin_MDP_ippc2011", "1"),
    "Competition's SysAdmin 5: 30 machines, 40 steps": lambda: fg.from_rddl("SysAdmin_MDP_ippc2011", "5"),
}


def certificates(write: bool) -> None:
    rows = []
    for name, build in MODELS.items():
        plan = FVI(seed=0, progress=False).plan(build())
        started = time.process_time()
        found = fg.certify(plan, plan.model, EPISODES, progress=False)
        assert found.share is not None
        limits = f"{found.lower:.1f}", f"{found.upper:.1f}", f"{int(1000 * found.share) / 10}%"
        rows.append([name, *limits, found.method, f"{time.process_time() - started:.0f}"])
    header = ["Model", "Lower", "Upper", "Share", "Method", "CPU seconds"]
    publish("certificates.md", "certificates", f"{table(header, rows)}\n\n{machine()}", write)


if __name__ == "__main__":
    run_sections(__doc__, {"certificates": certificates})
