"""One step, from `combine` to `step()`. Read `combining.py` first."""
