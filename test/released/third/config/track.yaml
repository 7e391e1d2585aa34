# One lap of the generated circuit, in simulation. For a vehicle use full_size.yaml or one_tenth.yaml.
/**:
  ros__parameters:
    scenario: track
    track: circuit
    max_speed: 15.0
    plant:
      model: kinematic
