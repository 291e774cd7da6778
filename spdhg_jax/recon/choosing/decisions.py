"""The rule for every automatic choice: fill in only what is open, and say so."""

from dataclasses import replace
from typing import Any

from spdhg_jax.recon.settings import ReconSettings


class Decisions:
    """`settings` gains each choice, so that with the λ that was chosen it repeats the run.

    Attributes:
        choices: What was decided, each with its flag in parentheses at the end.
        warnings: What would have been, had the user not fixed the model by giving λ.
    """

    def __init__(self, settings: ReconSettings) -> None:
        self.settings = settings
        self.choices: list[str] = []
        self.warnings: list[str] = []

    def choose(self, sentence: str | None, **values: Any) -> None:
        self.settings = replace(self.settings, **values)
        self.choices += [sentence] if sentence else []

    def propose(
        self, name: str, value: Any, finding: str, action: str, flags: tuple[str, str]
    ) -> bool:
        """Whether a `finding` is acted on. The `flags` ask for that, and forbid it."""
        if getattr(self.settings, name) is None and not self.settings.is_open:
            self.warnings.append(f"{finding}; pass {flags[0]}, or leave out --lam")
            return False
        self.choose(f"{finding}, so {action} ({flags[1]})", **{name: value})
        return True
