/**:
  ros__parameters:
    scenario: drone:drone
    learn: true
    feedback_riccati: true
    horizon: 20
    margin: 0.02
    steps: 100
