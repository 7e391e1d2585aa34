/**:
  ros__parameters:
    scenario: drone:drone
    samples: 30
    horizon: 20
    margin: 0.02
    steps: 80
