"""ICE, the Gibbs sampler of Ma, Zhou, Zhang and Wang (INFOCOM 2020).

- `chain`: the Markov chain over placements, compiled.
- `paper`: the policy `ice`, which runs that chain with the paper's fixed temperature.
- `tuned`: the policy `ice-tuned`, which cools it.
- `as_agent`: the policy `ice-online`, which makes one iteration in each step of the environment.
"""
