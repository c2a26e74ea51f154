"""Design to specifications. Every call here is one problem: the worst case over points and corners.

``api`` and ``production`` hold the public calls. Below them, imports point down this list:
``results``, ``yields``, ``search``, ``worst_case``, ``statement``.
"""
