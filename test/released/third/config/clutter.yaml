# A robot among posts, in simulation.
/**:
  ros__parameters:
    scenario: clutter
