"""The hot loops, and the only code that imports Numba. Arrays and numbers in, no objects.

Internal: names and arguments here may change. Each kernel has a slow twin of the same name in the
module of the same name under `fastchan.reference`.
"""
