"""The multi-sample QP in the paper's stacked form, solved by acados."""
