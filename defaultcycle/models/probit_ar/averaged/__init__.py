"""`ProbitAR` with ``lags="auto"`` or ``dist="t"``: an average of autoregressions whose variance may drift.

Default rates have momentum, which one lag cannot carry, and calm years are followed by wild ones. The method is the
dynamic linear model with variance discounting of West and Harrison (1997), Bayesian Forecasting and Dynamic Models,
section 10.8, here with constant coefficients. The symbols are those of the parent folder.

- `shocks`: the shocks' laws, normal and Student.
- `recursion`: the estimator, and the weight of each order and discount.
- `likelihood`: the likeliest equation's likelihood and residuals.
- `draws`: the equations that stand for the average in an outlook.
- `outlook`: how they are tempered after the first year.
- `model`, `results`: what users call.
"""
