"""Training SB3 agents into run folders that survive interruption."""
