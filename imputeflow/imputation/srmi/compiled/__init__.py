"""The commonest visits of a chain, compiled.

On a small table a visit in NumPy costs some ninety calls, and little else. These kernels follow the same steps and
take the same random numbers, so they give the same fills up to rounding; the tests hold them to that. The models'
formulas and sources are with the classes in `conditional/`.
"""
