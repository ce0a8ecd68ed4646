/* Enough of CUDA to run rdsim's kernels on a CPU. It comes before their source, and emulator.cc after it.
 *
 * Each thread of a block is a real thread, so the thread sanitiser sees a missing barrier. Blocks run one after another,
 * so shared memory can be static.
 */

#include <math.h>
#include <pthread.h>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static

struct Index {
  unsigned x;
};
static thread_local Index threadIdx, blockIdx;

/* Two barriers take turns. With one, the sanitiser would order what a quick thread does next before a slow one's waking. */
static pthread_barrier_t barriers[2];
static thread_local unsigned passed;

static void __syncthreads() { pthread_barrier_wait(&barriers[passed++ % 2]); }
