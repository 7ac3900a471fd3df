"""Runs the backward passes and holds their results. Each way of running them has a file."""
