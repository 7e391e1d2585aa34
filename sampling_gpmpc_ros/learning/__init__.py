"""Learning the residual of any system, from records or while it runs."""
