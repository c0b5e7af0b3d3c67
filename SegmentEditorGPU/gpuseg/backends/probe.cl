// Uses what the real kernels rely on: full groups, shared memory and a barrier.
KERNEL void probe(GLOBAL const int* values, GLOBAL int* reversed_squares, int offset)
{
    SHARED int squares[256];
    squares[THREAD] = values[ITEM] * values[ITEM];
    BARRIER();
    reversed_squares[ITEM] = squares[THREADS - 1 - THREAD] + offset;
}
