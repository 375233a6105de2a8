"""The `generalist` policy: its weights, how it decides, and what and how it learnt."""
