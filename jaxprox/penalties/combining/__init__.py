"""Sums and compositions of penalties, and the rules that find them an exact prox."""
