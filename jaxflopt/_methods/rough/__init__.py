"""What a simulator's roughness calls for, whatever the method: a record of the points ``seen``, and
a ``poll`` of the variables that seem to have no effect."""
