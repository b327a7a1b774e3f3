"""When to stop. A rule sees only the price: the cheapest feasible selection among the boxes opened.

Every rule is expressed as limits [..., boxes]: after opening j, stop if the price is at most limits[j].
"""
