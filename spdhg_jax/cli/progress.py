"""The progress bar of `spdhg recon`."""

import math

from spdhg_jax.recon.monitor import SliceResult
from spdhg_jax.recon.slices.plan import Plan
from spdhg_jax.recon.slices.samples import Index


class ProgressBar:
    def __init__(self, plan: Plan) -> None:
        from tqdm import tqdm  # only here, so that a run without a terminal does not wait for it

        self._settings = plan.settings
        self._shares: dict[Index, float] = {}
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = tqdm(total=len(plan.slices), bar_format=layout, leave=False)

    def update(self, index: Index, result: SliceResult) -> None:
        tol, share = self._settings.tol, result.epochs / self._settings.max_epochs
        if 0 < tol < 1 and 0 < result.distance < 1:
            share = max(share, math.log(result.distance) / math.log(tol))
        self._shares[index] = max(self._shares.get(index, 0), min(share, 1))
        self._bar.n = sum(self._shares.values())
        self._bar.set_postfix_str(f"epoch {result.epochs}, distance {result.distance:.1e}")

    def close(self) -> None:
        self._bar.close()
