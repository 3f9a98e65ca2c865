"""The scan of the training data, from which its encoding is learnt."""
