"""The mathematics that the methods share, as pure functions of flat arrays."""
