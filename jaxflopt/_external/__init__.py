"""Functions that JAX cannot trace.

The user's ``wrapper`` becomes a ``call_site`` in a trace: a callback with a derivative. Outside a
solve, that callback calls the simulator (``standalone``). In a solve, a ``playback`` only looks
results up, and notes those that are missing. The solve's ``session`` then has the ``workers``
simulate them all together, from the caller's own thread, enters them in the ``ledger``, and runs
the compiled code again. Each call has its ``guard``, and perhaps one of our ``threads``.

The ``models`` answer in place of the simulators during a search. Where they do not suit,
``differences`` makes Jacobians, with ``steps`` that suit the ``noise``.
"""
