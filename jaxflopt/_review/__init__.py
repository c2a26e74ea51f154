"""One HTML page about a design: ``page`` writes it, with the ``tables`` and the ``figures``."""
