"""The rules of the plain constructor and of `auto`. They are frozen: their results must not change.

They also need more than `Rule` offers, which `traits.py` and `weights.py` hold.
"""
