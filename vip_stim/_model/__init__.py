"""The model behind the whitened map, on plain arrays. docs/model.md numbers its equations.

The frames are starlight, a source and noise: d = m + f·h(p) + n, where n has covariance C.
`stack` holds d and h, `covariance` learns C, `maps` solves for f at every position p at once,
and `fit` solves for a few sources exactly.
"""
