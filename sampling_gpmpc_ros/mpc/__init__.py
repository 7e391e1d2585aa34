"""The optimal control problem, its QP solvers and the real-time iteration."""
