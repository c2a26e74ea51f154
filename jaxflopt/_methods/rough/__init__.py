"""What a simulator's roughness calls for, whatever the method: a record of the points ``seen``, a
``poll`` of the variables that seem to have no effect, and a ``referee`` to choose the answer."""
