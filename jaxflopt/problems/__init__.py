"""Test problems with known answers.

``EXAMPLES`` holds the five examples of Bandler and Chu's FLOPT2 report, and ``LUKSAN_VLCEK`` the 25
unconstrained minimax problems of Lukšan and Vlček. Both map names to a :class:`Problem`.
"""

from jaxflopt.problems._examples import EXAMPLES
from jaxflopt.problems._luksan_vlcek import LUKSAN_VLCEK
from jaxflopt.problems._problem import Problem

__all__ = ["EXAMPLES", "LUKSAN_VLCEK", "Problem"]
