"""Netlists, run by ngspice. ``Circuit`` is the one public name.

A ``_netlist`` is the user's text, with the ``_slots`` of what can be sized. With its ``_includes``,
the sections chosen from its ``_libraries`` and our ``_commands``, it becomes the ``_deck`` that
``_ngspice`` runs, unless it has ``_overrides`` of what we set. From the ``_output`` of that, and
with some ``_arithmetic``, the ``_runner`` answers the ``_queries`` that the ``_probes`` of a
``_circuit`` have put to its ``_bench``.
"""

from jaxflopt.spice._circuit import Circuit

__all__ = ["Circuit"]
