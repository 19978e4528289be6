"""Reference cases for `imputeflow qualify`.

Each module offers `quick()`, which computes its figures afresh and returns a list of checks. Some also offer `full()`,
with the further cases that draw 1,000 sets.
"""
