"""The paper's figures, and some that it lacks. See docs/paper-figures.md."""
