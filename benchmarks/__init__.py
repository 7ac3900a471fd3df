"""Run each benchmark from the project's folder, as `python -m benchmarks.<name>`."""

import os
import sys
from pathlib import Path

# The benchmarks train the examples' models on the examples' data.
sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"  # TRL would report each trainer that is built
