"""What a step, or a run, has shown."""
