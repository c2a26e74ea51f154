"""Design jobs for real simulators: an op-amp and an active filter in ngspice, a Yagi in nec2c."""
