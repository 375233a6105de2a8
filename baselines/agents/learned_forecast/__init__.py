"""The agent `learned-forecast`: a forecaster that is trained on cost, in front of a search."""
