"""Chordal decomposition: a sparse PSD block as a sum of small ones.

`cliques` finds those from the pattern, and `analysis` lays them out as a program. `decomposition`
maps vectors between that and the user's. `problem` iterates on the small blocks, while it tests and
differentiates the user's own program. See L. Vandenberghe and M. S. Andersen, "Chordal graphs and
semidefinite optimization", Foundations and Trends in Optimization, 2015.
"""
