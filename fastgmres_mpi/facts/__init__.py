"""What a matrix shows of itself. `record.Facts` finds each fact once, when it is first needed."""
