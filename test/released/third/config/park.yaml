# Parallel parking, in simulation.
/**:
  ros__parameters:
    scenario: park
