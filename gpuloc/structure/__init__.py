"""From a Protein Data Bank entry to a model with hydrogens, a charge and a spin."""

from gpuloc.structure.preparation import prepare

__all__ = ["prepare"]
