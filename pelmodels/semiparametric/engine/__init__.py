"""The k-step engine: rates, starts, derivatives, Newton steps and likelihood ratios."""
