/* A team of threads for jobs of a millisecond or so, with barriers every few microseconds.
 *
 * XLA's pool can't promise that its tasks run at the same time, which barriers need. Workers here wait
 * briefly for the next job and then exit, so an idle process holds no threads.
 */
#include <fenv.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <time.h>

#define MOST_THREADS 256
#define LINGER_SECONDS 2e-3

enum { GONE, IDLE, BUSY };

typedef struct Job {
  void (*work)(struct Job *, int rank);
  int size, core; /* the leader's */
  fenv_t environment; /* XLA flushes denormals; every thread must round alike */
  _Alignas(64) atomic_long arrived;
  _Alignas(64) atomic_long generation;
} Job;

static struct {
  _Alignas(64) atomic_int state;
  Job *_Atomic job;
} workers[MOST_THREADS];
static atomic_flag in_use = ATOMIC_FLAG_INIT;

/* Spin briefly, then yield: the awaited thread may need this very core. */
static void relax(long *spins) {
  if (++*spins > 200) sched_yield();
#if defined(__x86_64__)
  else __builtin_ia32_pause();
#endif
}

static void barrier(Job *job) {
  const long generation = atomic_load(&job->generation);
  if (atomic_fetch_add(&job->arrived, 1) == job->size - 1) {
    atomic_store(&job->arrived, 0);
    atomic_store(&job->generation, generation + 1);
  }
  for (long spins = 0; atomic_load(&job->generation) == generation;) relax(&spins);
}

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* A new thread tends to start on its creator's core, and a scheduler may take many jobs to part the two. */
static void leave_core(int core) {
#ifdef __linux__
  cpu_set_t allowed, others;
  if (core < 0 || core != sched_getcpu() || sched_getaffinity(0, sizeof allowed, &allowed)) return;
  others = allowed;
  CPU_CLR(core, &others);
  if (CPU_COUNT(&others) && !sched_setaffinity(0, sizeof others, &others)) sched_setaffinity(0, sizeof allowed, &allowed);
#endif
}

static int current_core(void) {
#ifdef __linux__
  return sched_getcpu();
#else
  return -1;
#endif
}

static void *serve(void *argument) {
  const int rank = (int)(intptr_t)argument;
  for (;;) {
    const double deadline = seconds() + LINGER_SECONDS;
    for (long spins = 0; atomic_load(&workers[rank].state) != BUSY || !atomic_load(&workers[rank].job); relax(&spins)) {
      int idle = IDLE;
      if (seconds() > deadline && atomic_compare_exchange_strong(&workers[rank].state, &idle, GONE)) return 0;
    }
    Job *job = workers[rank].job;
    leave_core(job->core);
    fesetenv(&job->environment);
    job->work(job, rank);
    atomic_store(&workers[rank].job, (Job *)NULL);
    atomic_store(&workers[rank].state, IDLE);
  }
}

/* Reserves a worker, starting it if it has left. It waits until it is given a job. */
static int enlist(int rank) {
  if (atomic_exchange(&workers[rank].state, BUSY) == IDLE) return 1;
  pthread_t thread;
  if (pthread_create(&thread, 0, serve, (void *)(intptr_t)rank) == 0) return pthread_detach(thread), 1;
  atomic_store(&workers[rank].state, GONE);
  return 0;
}

/* Runs the job on up to `wanted` threads. A caller that finds the team taken works alone. */
static void run_team(Job *job, int wanted) {
  const int leads = wanted > 1 && !atomic_flag_test_and_set(&in_use);
  int size = 1;
  while (leads && size < wanted && size < MOST_THREADS && enlist(size)) size++;
  job->size = size;
  job->core = current_core();
  fegetenv(&job->environment);
  for (int rank = 1; rank < size; rank++) workers[rank].job = job;
  job->work(job, 0);
  for (int rank = 1; rank < size; rank++)
    for (long spins = 0; atomic_load(&workers[rank].state) == BUSY;) relax(&spins);
  if (leads) atomic_flag_clear(&in_use);
}
