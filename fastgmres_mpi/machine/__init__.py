"""What the machine allows a solve: memory, threads, and the ranks and their collectives."""
