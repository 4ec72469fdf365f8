"""A rule of your own, for both engines: `python train.py --config-dir examples algo=damped`."""

from dataclasses import dataclass

from torchcfr.minimizers import Hyperparameter, Minimizer, decay, positive


@dataclass(frozen=True, eq=False)
class Damped(Minimizer):
    """R ← [R + r]⁺, and play [R + trust r]⁺: CFR+ at trust 0, and PCFR+ at trust 1."""

    trust: Hyperparameter = 0.5
    gamma: Hyperparameter = 2.0

    def averaging(self, t):
        return decay(t, self.gamma)

    def coefficients(self, t):
        return (self.trust,)

    def rule(self, regret, instant, trust):
        regret = positive(regret + instant)
        return regret, positive(regret + trust * instant)
