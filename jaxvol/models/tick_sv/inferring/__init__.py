"""From a table, parameters and a query to the moments of the variance, and so to bands.

`filtering`, `likelihood`, `smoothing`, `pieces` and `chains` run on a device, in that order.
`requests` lays out their input and `moments` runs them. `bands`, `forecasts` and `risk` follow.
"""
