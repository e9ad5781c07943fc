"""One whole solve: choosing the preconditioner, resuming, and the result."""
