/* Runs launches that it reads from standard input, and writes their arrays back. Each array gets an allocation of its
 * exact size, so that the address sanitiser sees any access beyond it. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include <thread>
#include <utility>
#include <vector>

static int64_t kernel, blocks;
static std::vector<void *> parameters;
static pthread_barrier_t start, end;

static void receive(void *to, size_t bytes) {
  if (fread(to, 1, bytes, stdin) != bytes) _Exit(0);
}

static int64_t number() {
  int64_t value;
  receive(&value, sizeof value);
  return value;
}

template <class... Types, size_t... I> static void call(void (*function)(Types...), std::index_sequence<I...>) {
  if (parameters.size() != sizeof...(Types)) abort();
  function(*(Types *)parameters[I]...);
}

template <class... Types> static void call(void (*function)(Types...)) { call(function, std::index_sequence_for<Types...>()); }

static void work(unsigned thread) {
  for (threadIdx.x = thread;;) {
    pthread_barrier_wait(&start);
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
      if (blockIdx.x) __syncthreads();
      kernel == 0 ? call(alone) : kernel == 1 ? call(stage) : call(closing);
    }
    pthread_barrier_wait(&end);
  }
}

int main() {
  for (auto &barrier : barriers) pthread_barrier_init(&barrier, 0, THREADS);
  pthread_barrier_init(&start, 0, THREADS + 1), pthread_barrier_init(&end, 0, THREADS + 1);
  for (unsigned thread = 0; thread < THREADS; thread++) std::thread(work, thread).detach();
  for (;;) {
    kernel = number(), blocks = number();
    if (number() != THREADS) abort();
    std::vector<void *> arrays(number());
    std::vector<int64_t> sizes;
    for (void *&array : arrays) {
      sizes.push_back(number());
      receive(array = malloc(sizes.back()), sizes.back());
    }
    parameters.resize(number());
    for (void *&parameter : parameters) parameter = &arrays[number()];
    Strides strides;
    receive(&strides, sizeof strides), parameters.push_back(&strides);
    pthread_barrier_wait(&start), pthread_barrier_wait(&end);
    for (size_t i = 0; i < arrays.size(); i++) fwrite(arrays[i], 1, sizes[i], stdout), free(arrays[i]);
    fflush(stdout);
  }
}
