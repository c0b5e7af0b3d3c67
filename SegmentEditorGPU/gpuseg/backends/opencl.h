// The kernels' dialect, for OpenCL C 1.2. cuda.h defines the same names.
typedef uchar u8;
typedef char i8;
typedef ushort u16;
typedef short i16;
typedef uint u32;
typedef ulong u64;
typedef long i64;

#define KERNEL __kernel
#define DEVICE static inline
#define GLOBAL __global      // a pointer into a buffer
#define SHARED __local       // a variable of the whole group, declared in a kernel
#define SHARED_PTR __local   // a pointer to one
#define CONSTANT __constant  // a table at file scope
#define RESTRICT restrict

#define THREAD ((int)get_local_id(0))
#define THREADS ((int)get_local_size(0))
#define GROUP ((int)get_group_id(0))
#define GROUPS ((int)get_num_groups(0))
#define ITEM ((int)get_global_id(0))
#define BARRIER() barrier(CLK_LOCAL_MEM_FENCE | CLK_GLOBAL_MEM_FENCE)

// On 32-bit integers only. Each returns the old value.
#define ATOMIC_ADD atomic_add
#define ATOMIC_EXCHANGE atomic_xchg
#define ATOMIC_MIN atomic_min
#define ATOMIC_MAX atomic_max
#define ATOMIC_OR atomic_or
#define FLOAT_BITS as_int

// Kernels use C's single-precision names, which are CUDA's.
#define sqrtf sqrt
#define rsqrtf rsqrt
#define expf exp
#define logf log
#define fabsf fabs
#define floorf floor
#define fminf fmin
#define fmaxf fmax
