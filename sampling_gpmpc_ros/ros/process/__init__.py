"""What every node's process needs: arguments, parameters, signals, an executor and isolation."""
