"""Solves for further right-hand sides, with the preconditioner that a whole solve has left.

A block solver takes several columns at once, and makes no choice and no set-up. It returns only
those that have plainly converged, and the driver solves any other column alone.
"""
