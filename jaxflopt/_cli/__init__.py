"""The ``jaxflopt`` command."""
