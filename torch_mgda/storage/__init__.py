"""Checkpoints and pickles: today's forms, and the migrations from released ones."""
