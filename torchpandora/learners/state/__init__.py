"""What a learner has learned: how it is kept, checked, stored and carried over to other boxes."""
