_target_: huber_cfr.HuberCFR
delta: 0.1
