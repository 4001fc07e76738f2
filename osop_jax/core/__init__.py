"""The protocols, the loop, the driver and the derivative rule."""
