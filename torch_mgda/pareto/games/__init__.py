"""Going on from a stationary point of two objectives, as a game between two players."""
