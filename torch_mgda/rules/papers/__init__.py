"""The papers' algorithm, and `auto`, which builds on it. Their results must not change.

They need more than `Rule` offers, which `mgda_adapter.py` and `mgda_weights.py` hold.
"""
