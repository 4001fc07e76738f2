"""Programs whose region is made of cones: their result, Newton system and barrier."""
