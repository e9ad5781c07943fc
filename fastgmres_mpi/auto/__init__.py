"""Choosing a preconditioner: methods propose, the policy decides, and the runner acts."""
