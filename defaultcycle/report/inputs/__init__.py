"""From the user's files to the report's inputs.

`gather` runs the steps. `files` reads each file, `layouts` turns published tables into a row for each period, and
`naming` finds the schema's fields. `shapes`, `rates` and `ratings` make the default history, and `histories` matches
it with the portfolio. `macro` and `regressors` prepare ProbitAR's regressors. `checks` look for sense, and `record`
keeps what was read and said. `examples` stands in for files that are not given.
"""
