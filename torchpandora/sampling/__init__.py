"""What a random rounding pays when it is played, and the gradient of that in x.

The gradient is the score function's: the mean of (cost − baseline) × ∇ ln(the likelihood of the draws). Draws that
a search never came to see cannot have changed its cost, so they are left out, which lowers the variance.
Here x is [N, R or 1, boxes, slots] and the keys are [N, R], for a stretch of R rounds.
"""
