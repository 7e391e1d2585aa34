"""The paper's car and pendulum."""
