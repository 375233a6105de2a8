"""ICE, the paper's Gibbs sampler: its chain, its settings, and its online form."""
