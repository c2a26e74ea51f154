"""What the user gets. ``summary`` makes a ``result``, which has ``curves`` for plots."""
