"""ADMM, as Douglas-Rachford splitting of the dual."""
