"""The default temporal model. A subject's K walks are split into those of its cells, and departures from
them.

Any rotation of K independent walks gives K independent walks. So the cells, scaled to unit length, are series
like the others. They alone hold the design and the visit effects, and they start where the design puts them.
"""
