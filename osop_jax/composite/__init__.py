"""Smooth `f` plus proximable `g`: the envelopes, the paper's Algorithm 1 and its baselines."""
