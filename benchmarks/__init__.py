"""Run each benchmark from the project's folder, as `python -m benchmarks.<name>`."""

import sys
from pathlib import Path

# The benchmarks train the examples' models on the examples' data.
sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
