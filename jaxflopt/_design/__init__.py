"""Design to specifications. Every call here is one problem: the worst case over points and corners.

- Stating it: a ``spec`` has a ``domain`` of points, and a ``box`` holds the corners. ``job`` reads
  a call, and ``violation`` is the part of it that is compiled, by ``programs``.
- Judging a design: ``survey`` finds the peaks, with ``climb`` and ``corner_search``.
- Improving it: ``exchange`` solves a ``subproblem`` on a ``working_set``, surveys, and goes again.
  ``branch`` runs that over ``allowed`` values, and ``plan`` from each start, keeping a ``record``.
- Yield: ``sampling`` estimates it, and ``centring`` raises it.
- Telling the user: ``summary`` makes a ``result``, which has ``curves`` for plots.

``api`` and ``production`` hold the public calls.
"""
