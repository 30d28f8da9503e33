"""A formula's regressors in other periods than its rows': in the `future`, in the `past`, and both for a `scenario`.

`calendar_variables` finds those that need no scenario.
"""
