"""Programs whose region is made of cones: their result, barrier and default method."""
