"""Recipes: preconditioners as trees of plain data, which `docs/recipes.md` describes."""
