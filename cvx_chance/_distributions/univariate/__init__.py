"""Independent scalar draws from SciPy's univariate distributions.

`reading` holds their source. `families`, `tails` and `mapped` evaluate their distribution
functions. `continuous`, `two_limits` and `discrete` each hold laws together with their cuts, and
`concavity` checks that the cuts of continuous draws are valid. Where they are not, `envelopes`
bounds the load piece by piece. `from_normals` makes the draws for importance sampling.
"""
