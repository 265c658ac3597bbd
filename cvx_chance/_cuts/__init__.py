"""Each kind of law as linear constraints, in NumPy and SciPy alone.

`base` has the protocol, and `event` has the table that pairs each law with its cutter.
"""
