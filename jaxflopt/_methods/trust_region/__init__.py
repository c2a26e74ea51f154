"""The default for simulators: a trust region on local models of their outputs.

The ``search`` improves a ``job``. Each of its steps is a ``proposal`` on the models within a
``region``, in the variables of a ``chart``. Its ``trials`` are what it has simulated, and
``accuracy`` says what is worth a run. It ends by ``stopping``, or at an ``edge``.
``models_first`` makes a solver of it.
"""
