board: Kd8c5h2s
pot: 60
stack: 240
oop: AhAs
ip: KhKs
bets: |
  set_bet_sizes ip,turn,bet,50
  set_bet_sizes oop,river,bet,75
