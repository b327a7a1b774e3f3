"""Learning: what proposes orders, how proposals are mixed, and the `Learner` that plays them."""
