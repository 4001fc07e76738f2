"""Forms of common operations that suit an accelerator."""
