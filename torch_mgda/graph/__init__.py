"""Reads the autograd graph without running it: the tasks, and which parameters each one reaches."""
