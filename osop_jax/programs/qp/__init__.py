"""Programs whose region is a box: their result, active sets and barrier."""
