"""Judging one design: its worst violation over the bands and corners. Start at ``judge``."""
