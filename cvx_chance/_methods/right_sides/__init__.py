"""Events whose draws stand apart from the variables: ``matrix @ draws <= y(x)``.

Their probability is a distribution function F(y). `joint` is the paper's problem, with the 1969 cut
in `ray`. `separate` gives each entry a level of its own, and `decided` lets the model choose the
level. `nonconcave` searches where F is not log-concave. `base` has what they share. The cuts of
each distribution are beside it, in `_distributions`.
"""
