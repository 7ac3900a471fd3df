"""`make gpu`: all that needs a GPU, in ten minutes and without a network."""
