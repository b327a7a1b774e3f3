"""From a fractional order to an order.

A rounding takes x [..., boxes, slots], keys [..., samples] and the timeline, and returns a `Plan` of orders
[..., samples, boxes]. None of them sees a value. X_is is the mass of box i up to the end of slot s.
"""
