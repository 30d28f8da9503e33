"""Losses when the LGD moves with the cycle, by `defaultcycle.distributions.frye_jacobs`.

The engines take one LGD for each loan. So `bands` cuts the cycle's states into bands, has an engine solve each with
LGDs of its own, and mixes the results. `copula` has the Gaussian copula's states, and its large-portfolio limit.
"""
