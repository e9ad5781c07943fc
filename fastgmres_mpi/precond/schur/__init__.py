"""Block preconditioners for systems with several fields."""
