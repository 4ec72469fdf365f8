_target_: damped.Damped
trust: 0.5
gamma: 2.0
alternating: true
