"""Programs whose region is a box: their result, active sets, barrier and default method."""
