"""Chooses, at run time, the widest vector instructions that the processor has."""

import os
from importlib import import_module
from importlib.util import find_spec

from cpython.pycapsule cimport PyCapsule_GetPointer


cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__) && !defined(PIMIX_PORTABLE)
    #define PIMIX_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define PIMIX_AVX512 (PIMIX_AVX2 && __builtin_cpu_supports("avx512f") \\
        && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
    #else
    #define PIMIX_AVX2 0
    #define PIMIX_AVX512 0
    #endif
    """
    const bint PIMIX_AVX2
    const bint PIMIX_AVX512


cdef const Lanes* chosen = NULL
cdef str chosen_name = ""
cdef str LOOPS = "pimix_core.simd.loops"


cdef const Lanes* current_lanes() noexcept nogil:
    return chosen


def instruction_sets():
    """Return the instruction sets that this build and this processor share, widest last."""
    cdef dict supported = {"portable": True, "avx2": PIMIX_AVX2, "avx512": PIMIX_AVX512}
    return tuple(
        [name for name in supported if supported[name] and find_spec(f"{LOOPS}_{name}")]
    )


def instruction_set():
    """Return the name of the instruction set in use."""
    return chosen_name


def use_instruction_set(str name):
    """Run the kernels of this process on one of `instruction_sets()`."""
    global chosen, chosen_name
    if name not in instruction_sets():
        raise ValueError(
            f"Instruction set {name!r} is not available here. "
            f"Choose from {', '.join(instruction_sets())}."
        )
    table = import_module(f"{LOOPS}_{name}").table
    chosen = <const Lanes*>PyCapsule_GetPointer(table, b"pimix_core.Lanes")
    chosen_name = name


use_instruction_set(os.environ.get("PIMIX_INSTRUCTION_SET") or list(instruction_sets()).pop())


def families():
    """Return each family's number, its parameters' links, and whether hazards are proportional."""
    return import_module(f"{LOOPS}_{chosen_name}").families


def vector_exp(const double[::1] x, double[::1] out):
    """Write exp(x) into out, which may be x."""
    if x.shape[0] != out.shape[0]:
        raise ValueError("x and out differ in length")
    if x.shape[0]:
        with nogil:
            chosen.exp(&x[0], &out[0], x.shape[0])


def vector_log(const double[::1] x, double[::1] out):
    """Write log(x) into out, which may be x."""
    if x.shape[0] != out.shape[0]:
        raise ValueError("x and out differ in length")
    if x.shape[0]:
        with nogil:
            chosen.log(&x[0], &out[0], x.shape[0])
