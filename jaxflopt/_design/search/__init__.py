"""Improving a design. Start at ``plan``, which runs ``exchange`` and then ``branch``."""
