"""Services for all kernels: the choice of instruction set, scratch memory, and Ctrl-C.

The vector routines of simd.c are linked into this module. Other kernels call them through the
pointer `simd`, which is set at import to the fastest version that the processor supports.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdlib cimport free, malloc


cdef extern from *:
    """
    /* Ask for huge pages, as NumPy does. Without them, scattered reads of many megabytes are
       slowed by misses in the processor's cache of page addresses. */
    #ifdef __linux__
    #include <sys/mman.h>
    static void ask_for_huge_pages(void *memory, size_t bytes) {
        size_t skipped = -(size_t)memory & 4095;
        if (bytes >= 1 << 22) madvise((char *)memory + skipped, bytes - skipped, MADV_HUGEPAGE);
    }
    #else
    #define ask_for_huge_pages(memory, bytes) ((void)0)
    #endif
    """
    void ask_for_huge_pages(void *memory, size_t bytes) noexcept nogil


def instruction_sets():
    """Return the names of the instruction sets that this processor runs, slowest first."""
    return [
        supported_routines(rank).name.decode() for rank in range(3) if supported_routines(rank)
    ]


def instruction_set():
    """Return the name of the instruction set in use."""
    return simd.name.decode()


def use_instruction_set(name):
    """Switch the whole process to one of `instruction_sets()`."""
    global simd
    simd = supported_routines(instruction_sets().index(name))


use_instruction_set(instruction_sets().pop())


cdef double *reserve(Buffer *buffer, Py_ssize_t count) except NULL nogil:
    """Return space for `count` doubles, aligned to 64 bytes. Growing discards the contents."""
    if buffer.memory == NULL or count > buffer.capacity:
        count = max(count, buffer.capacity + buffer.capacity // 2)
        free(buffer.memory)
        buffer.memory = malloc(count * sizeof(double) + 64)
        if buffer.memory == NULL:
            with gil:
                raise MemoryError()
        ask_for_huge_pages(buffer.memory, count * sizeof(double))
        buffer.capacity = count
        buffer.data = <double *> ((<size_t> buffer.memory + 63) & ~(<size_t> 63))
    return buffer.data


cdef int check_signals() except -1 nogil:
    """Raise KeyboardInterrupt if the user has pressed Ctrl-C."""
    with gil:
        return PyErr_CheckSignals()
