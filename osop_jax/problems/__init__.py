"""Each kind of problem: its data, its test of a point, and its optimality condition."""
