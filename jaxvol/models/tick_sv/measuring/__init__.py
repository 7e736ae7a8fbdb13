"""From bins to one observation of the variance in each: `returns`, `proxies`, then `history`.

No parameter enters. Each stage is a scan over the bins with a named state, and `table` joins them.
Comments give the equations of docs/tick-sv-method.md.
"""
