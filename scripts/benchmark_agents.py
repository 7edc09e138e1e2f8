"""The comparison of planners and learners that the docs report. Runs are kept in results/, and resumed."""

import os
from typing import Any

import gymnasium as gym
from measuring import machine, picture_path, publish, run_sections

import factored_gym as fg
from factored_gym.drawing import plots

AGENTS = "fvi,alp,rmax,ppo,dqn,a2c,qlearning,heuristic,random"
TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    "ring10": ("SysAdminRing-v0", {"n_machines": 10}),
    "ring30": ("SysAdminRing-v0", {"n_machines": 30}),
    "highway": ("Highway-v0", {}),
}


def comparison(write: bool) -> None:
    figure, panels = plots.new_figure(3, width=4.3)
    against_time, time_panels = plots.new_figure(3, width=4.3)
    parts, legend, jobs = [machine()], dict[str, Any](), os.cpu_count() or 1
    for (folder, (name, settings)), panel, time_panel in zip(TASKS.items(), panels, time_panels, strict=True):
        result = fg.compare(gym.make(f"factored_gym/{name}", **settings), AGENTS, out=f"results/{folder}", jobs=jobs)
        flags = "".join(f" --set {key}={value}" for key, value in settings.items())
        command = f"$ factored-gym compare {name}{flags} --agents {AGENTS} --jobs {jobs}"
        parts.append(f"```text\n{command}\n{result.table()}\n```")
        legend |= plots.draw_comparison(panel, result, "steps")
        plots.draw_comparison(time_panel, result, "seconds")
    for own, name in [(figure, "comparison.png"), (against_time, "comparison_time.png")]:
        plots.add_legend(own, legend)
        plots.save_figure(own, picture_path(name, write))
    publish("comparison.md", "results", "\n\n".join(parts), write)


if __name__ == "__main__":
    run_sections(__doc__, {"comparison": comparison})
