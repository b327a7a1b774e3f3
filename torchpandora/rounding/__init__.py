"""From a fractional order to an order.

A rounding takes x [..., boxes, positions] and keys [..., samples], and returns a `Plan` of orders
[..., samples, boxes]. None of them sees a value.
"""
