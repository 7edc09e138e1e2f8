"""A policy that people can read."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from factored_gym.evaluation import Estimate, Evaluation
from factored_gym.model import FactoredMDP
from factored_gym.planners.explaining.vocabulary import Choice, Test, frame_of
from factored_gym.policies import Policy
from factored_gym.support.arrays import Ints
from factored_gym.support.text_tables import format_table, html_table, html_text

Clause = tuple[tuple[Test, ...], Choice]
"""A rule as it is run."""

_SHOWN_RULES = 40  # so that the lists of many action variables still fit a screen


@dataclass(frozen=True)
class Rule:
    """One line of a `DecisionList`.

    Attributes:
        conditions: All must hold, such as `("stock <= 3",)`. The last rule of a list has none.
        action: Such as "repair", "order = 10 - stock", or "order_{10 - stock}" for the action of that number.
        share: Of the plan's decisions, those in which this is the first rule to apply.
        variable: For joint actions, the action variable whose list it belongs to.
    """

    conditions: tuple[str, ...]
    action: str
    share: float
    variable: str | None = None


class Clauses(Policy):
    """Runs one list for the action, or one for each action variable. An illegal result is replaced as in the env."""

    def __init__(self, model: FactoredMDP, _lists: Sequence[Sequence[Clause]]) -> None:
        super().__init__(model)
        self._lists = _lists

    def act(self, observations: Ints, t: int) -> Ints:
        """The action of the first rule that applies."""
        states = np.ascontiguousarray(observations.T)
        positions = np.column_stack([chosen for _, chosen in self.apply(states, t)])
        return self.model.network.replace_illegal(
            states, positions if self.model.spaces.is_joint else positions[:, 0], t
        )

    def apply(self, states: Ints, t: Ints | int) -> list[tuple[Ints, Ints]]:
        """Internal: for each list, the place of the rule that each state takes, and the position that it gives."""
        network, frame, columns, results = (
            self.model.network,
            frame_of(self.model, states, t),
            np.arange(states.shape[1]),
            [],
        )
        legal = network.legal(states, t) if network.has_preconditions and network.joint is None else None
        for clauses in self._lists:
            places, positions = np.full(len(columns), len(clauses) - 1), clauses[-1][1].positions(frame)
            for place, (tests, choice) in reversed(list(enumerate(clauses[:-1]))):
                chosen = choice.positions(frame)
                applies = np.full(len(columns), True) if legal is None else legal[chosen, columns]
                for test in tests:
                    applies &= test.holds(test.quantity.read(frame))
                places[applies], positions[applies] = place, chosen[applies]
            results.append((places, positions))
        return results


class DecisionList(Clauses):
    """What `plan.rules` returns: a few rules, how near they come to the plan, and a policy that follows them.

    The first rule whose conditions hold, and whose action is legal, decides. A computed amount becomes the nearest that
    exists. With joint actions each action variable has its own list, and a result that breaks a constraint becomes the
    nearest legal action. It prints as a table, and shows as one in a notebook.

    Attributes:
        model: The plan's.
        rules: In order.
        agreement: The share of the plan's decisions in which the rules take the same action, on episodes that they
            were not fitted to. Step t counts γ^t. For joint actions, all action variables must agree.
        evaluation: The rules' own return, by simulation.
        plan_evaluation: The plan's, on the same episodes.
    """

    def __init__(
        self,
        model: FactoredMDP,
        _lists: Sequence[Sequence[Clause]],
        rules: Sequence[Rule],
        agreement: float,
        evaluation: Evaluation,
        plan_evaluation: Evaluation,
    ) -> None:
        super().__init__(model, _lists)
        self.rules, self.agreement = tuple(rules), agreement
        self.evaluation, self.plan_evaluation = evaluation, plan_evaluation

    @property
    def loss(self) -> Estimate:
        """The plan's return less the rules', episode by episode. It is negative if the rules are better."""
        return Estimate.of(self.plan_evaluation.returns - self.evaluation.returns)

    def to_dict(self) -> dict[str, Any]:
        """The rules and the figures.

        Returns:
            Plain types that JSON can hold. Each return is an estimate with `mean`, `stderr` and `n`.
        """
        estimates = {"return": self.evaluation.discounted, "plan_return": self.plan_evaluation.discounted}
        figures = {name: asdict(estimate) for name, estimate in (estimates | {"loss": self.loss}).items()}
        return {"rules": list(map(asdict, self.rules)), "agreement": self.agreement} | figures

    def __len__(self) -> int:
        return len(self.rules)

    def __repr__(self) -> str:
        return "\n".join([format_table(self._columns(), left=2), "", *self._notes()])

    def as_html(self) -> str:
        """Internal: the table and its notes."""
        return html_table(self._columns()) + html_text(self._notes())

    _repr_html_ = as_html

    def _columns(self) -> dict[str, Sequence[str]]:
        shown, situations = self.rules[:_SHOWN_RULES], []
        for number, rule in enumerate(shown):
            is_first = number == 0 or self.rules[number - 1].variable != rule.variable
            is_last = number + 1 == len(self.rules) or self.rules[number + 1].variable != rule.variable
            test = " and ".join(rule.conditions) or "it is legal"
            situations.append(
                ("always" if is_first else "else") if is_last else f"{'if' if is_first else 'else if'} {test}"
            )
        return {
            "when": situations,
            "do": [rule.action for rule in shown],
            "decisions": [f"{rule.share:.1%}" for rule in shown],
        }

    def _notes(self) -> list[str]:
        network, hidden = self.model.network, len(self.rules) - _SHOWN_RULES
        notes = [f"and {hidden:,} more in `rules`"] * (hidden > 0)
        if network.has_preconditions and network.joint is None:
            notes.append("A rule is skipped where its action is illegal.")
        elif network.has_preconditions:
            notes.append("An action that breaks a constraint becomes the nearest legal one.")
        what = "reward per step" if self.evaluation.criterion == "average" else "return"
        return [
            *notes,
            f"The rules agree with the plan in {self.agreement:.1%} of its decisions.",
            f"Their {what} is {self.evaluation.discounted}, and the plan's {self.plan_evaluation.discounted}, "
            f"over {self.evaluation.episodes:,} episodes of up to {self.evaluation.lengths.max():,} steps.",
        ]
