"""Kernels, batches and host calls in the forms that run fastest on a CPU."""
