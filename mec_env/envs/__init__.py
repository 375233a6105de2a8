"""The environment's forms: single, vector, SB3 and PettingZoo, all faces on `batch.Batch`."""
