"""Deals a poorly numbered system out to the ranks again, and keeps the way back."""
