"""What a learner is shown of each round, and so how it learns: one algorithm to a file."""
