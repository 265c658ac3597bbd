"""Each kind of law as linear constraints, in NumPy and SciPy alone.

`base` has the protocol. `_sets/monotone.py` pairs each law with its cutter.
"""
