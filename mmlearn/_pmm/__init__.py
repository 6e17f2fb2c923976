"""Parallel majorization-minimization (Kaganovsky et al., 2016) for nonconvex linear classifiers.

`risk` states the objective, from the scalar `terms` and the column blocks of `design`. Three maps
lower it: `jensen` is the paper's, built on `surrogates`; `subspace` and `reweighted` are the
default ones, for smooth penalties and for those with a kink at zero.
"""
