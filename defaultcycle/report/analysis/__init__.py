"""The report's figures.

`fits` fits each model to the inputs, `backtests` scores it, and `choice` recommends one. `answers` computes capital,
the stress test and the provision. `steps` runs all that in order and keeps the warnings. `findings` puts the models'
disagreements into words.
"""
