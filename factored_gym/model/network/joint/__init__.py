"""Joint actions: which are legal, and which is best when their worth is a sum of terms over few action variables.

Here the action variables are numbered from 0. Wide sums of them follow, as variables that the others decide.
"""

from factored_gym.model.network.joint.actions import JointActions
from factored_gym.model.network.joint.maximizer import JointActionMaximizer

__all__ = ["JointActionMaximizer", "JointActions"]
