"""One HTML page about a design: ``page`` writes it, with the pictures of ``figures``."""
