"""Compiled kernels of pimix: arrays in, arrays out, without the GIL."""

from pimix_core._dispatch import instruction_set, instruction_sets, use_instruction_set

__all__ = ["instruction_set", "instruction_sets", "use_instruction_set"]
