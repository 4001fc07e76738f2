"""What a large batch or a learned method does before the loop: quick, but not sure to finish."""
