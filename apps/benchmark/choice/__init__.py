"""The records on which `auto` is fitted and judged. `choose.py` has the commands."""
