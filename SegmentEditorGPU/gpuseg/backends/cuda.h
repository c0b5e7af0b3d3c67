// The kernels' dialect, for CUDA. opencl.h defines the same names and explains them.
typedef unsigned char u8;
typedef signed char i8;
typedef unsigned short u16;
typedef short i16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

#define KERNEL extern "C" __global__
#define DEVICE __device__ __forceinline__
#define GLOBAL
#define SHARED __shared__
#define SHARED_PTR
#define CONSTANT __constant__
#define RESTRICT __restrict__

#define THREAD ((int)threadIdx.x)
#define THREADS ((int)blockDim.x)
#define GROUP ((int)blockIdx.x)
#define GROUPS ((int)gridDim.x)
#define ITEM (GROUP * THREADS + THREAD)
#define BARRIER() __syncthreads()

#define ATOMIC_ADD atomicAdd
#define ATOMIC_EXCHANGE atomicExch
#define ATOMIC_MIN atomicMin
#define ATOMIC_MAX atomicMax
#define ATOMIC_OR atomicOr
#define FLOAT_BITS __float_as_int
