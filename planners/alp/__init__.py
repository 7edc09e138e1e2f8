"""The approximate linear program, and the certificates that its upper bound gives."""

from factored_gym.planners.alp.certificate import Certificate, certify
from factored_gym.planners.alp.planner import ALP

__all__ = ["ALP", "Certificate", "certify"]
