"""Design to specifications: minimax over continuous bands and the corners of a tolerance box.

``api`` checks the call and ``exchange`` owns the loop. Each round, ``survey`` finds the peaks of
the ``violation`` of each ``spec`` over the ``corners``, and ``working_set`` picks the points for
the next solve. ``result`` shapes the answer.
"""
