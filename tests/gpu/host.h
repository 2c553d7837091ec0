// Enough of CUDA and of CuPy's headers for the shipped kernel text to build with g++.
//
// With HOST_THREADS each CUDA thread is a host thread, and the sanitizers judge every access.
// Without it a block's threads take turns, which is fast enough to run whole jobs.
#pragma once
#undef _FORTIFY_SOURCE  // It forbids jumping between stacks.
#include <math.h>
#include <pthread.h>
#include <setjmp.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <ucontext.h>

#include <utility>

struct Dim { unsigned x; };
static Dim blockDim, gridDim;
#ifdef HOST_THREADS
static thread_local Dim threadIdx, blockIdx;
#else
static Dim threadIdx, blockIdx;
#endif
static int strayed;

#define __global__
#define __device__
#define __shared__ static
#define CUPY_FOR(i, n)                                                           \
    for (ptrdiff_t i = ptrdiff_t(blockIdx.x) * blockDim.x + threadIdx.x; i < (n); \
         i += ptrdiff_t(blockDim.x) * gridDim.x)

template <class T, int...> struct CArray {
    T* data;
    ptrdiff_t count;
    T& operator[](ptrdiff_t at) const {
#ifndef HOST_THREADS
        // This build runs inside Python, whose heap must survive a faulty kernel.
        static T spare;
        if (size_t(at) >= size_t(count)) return strayed = 1, spare;
#endif
        return data[at];
    }
};

template <int...> struct CIndexer {
    ptrdiff_t count, at;
    ptrdiff_t size() const { return count; }
    void set(ptrdiff_t index) { at = index; }
    ptrdiff_t get() const { return at; }
};

// As in cuLaunchKernel, each argument is 16 bytes or less that are read as the kernel's type.
struct Slot { long long words[2]; };
template <class... A, size_t... I>
void unpack(void (*kernel)(A...), Slot* slots, std::index_sequence<I...>) {
    kernel(*reinterpret_cast<A*>(slots + I)...);
}
template <class... A> void call(void (*kernel)(A...), Slot* slots) {
    unpack(kernel, slots, std::index_sequence_for<A...>());
}

struct Kernel {
    void (*run)(Slot*);
    bool has_barrier;
};
extern const Kernel kernels[];
static const Kernel* running;
static Slot* arguments;

#ifdef HOST_THREADS

static pthread_barrier_t barrier, block_end;
static void __syncthreads() { pthread_barrier_wait(&barrier); }

static void* thread_main(void* lane) {
    threadIdx.x = unsigned(size_t(lane));
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
        running->run(arguments);
        // All blocks use the same static memory as their shared memory.
        if (running->has_barrier) pthread_barrier_wait(&block_end);
    }
    return nullptr;
}

static void read_bytes(void* to, long long size) {
    if (fread(to, 1, size_t(size), stdin) != size_t(size)) exit(2);
}

// Replays the launches on standard input, and writes each one's arrays to standard output.
int main() {
    struct { long long kernel, grid, block, count; } head;
    while (fread(&head, sizeof head, 1, stdin)) {
        Slot slots[32];
        long long bytes[32];
        read_bytes(slots, head.count * 16);
        read_bytes(bytes, head.count * 8);
        for (int k = 0; k < head.count; ++k) {
            if (bytes[k] < 0) continue;
            slots[k].words[0] = (long long)malloc(size_t(bytes[k]));
            read_bytes((void*)slots[k].words[0], bytes[k]);
        }
        running = kernels + head.kernel, arguments = slots;
        gridDim.x = unsigned(head.grid), blockDim.x = unsigned(head.block);
        pthread_barrier_init(&barrier, nullptr, blockDim.x);
        pthread_barrier_init(&block_end, nullptr, blockDim.x);
        pthread_t threads[1024];
        pthread_attr_t small;
        pthread_attr_init(&small);
        pthread_attr_setstacksize(&small, 1 << 17);
        for (size_t lane = 0; lane < blockDim.x; ++lane)
            if (pthread_create(threads + lane, &small, thread_main, (void*)lane)) exit(3);
        for (size_t lane = 0; lane < blockDim.x; ++lane) pthread_join(threads[lane], nullptr);
        pthread_barrier_destroy(&barrier);
        pthread_barrier_destroy(&block_end);
        for (int k = 0; k < head.count; ++k) {
            if (bytes[k] < 0) continue;
            fwrite((void*)slots[k].words[0], 1, size_t(bytes[k]), stdout);
            free((void*)slots[k].words[0]);
        }
    }
}

#else

struct Fiber {
    jmp_buf resume;
    bool started, done;
    alignas(16) char stack[1 << 15];
};
static Fiber fibers[1024];
static jmp_buf scheduler;

static void __syncthreads() {
    if (!_setjmp(fibers[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

static void fiber_main() {
    for (;;) {
        running->run(arguments);
        fibers[threadIdx.x].done = true;
        __syncthreads();
    }
}

// Run the current thread until its next barrier, or its end.
static void advance() {
    static ucontext_t context;
    if (_setjmp(scheduler)) return;
    Fiber& fiber = fibers[threadIdx.x];
    if (fiber.started) _longjmp(fiber.resume, 1);
    fiber.started = true;
    getcontext(&context);
    context.uc_stack = {fiber.stack, 0, sizeof fiber.stack};
    makecontext(&context, fiber_main, 0);
    setcontext(&context);
}

// Runs the `count` blocks in `order`, or all if that is null. Returns 1 after a stray index, and
// 2 if only some of a block's threads reached a barrier.
extern "C" int launch(int kernel, Slot* slots, unsigned grid, unsigned block,
                      const unsigned* order, unsigned count) {
    running = kernels + kernel, arguments = slots;
    gridDim.x = grid, blockDim.x = block, strayed = 0;
    for (unsigned position = 0; position < (order ? count : grid); ++position) {
        blockIdx.x = order ? order[position] : position;
        if (!running->has_barrier) {
            for (threadIdx.x = 0; threadIdx.x < block; ++threadIdx.x) running->run(slots);
            continue;
        }
        for (unsigned lane = 0; lane < block; ++lane) fibers[lane].done = false;
        for (unsigned done = 0; done < block;) {
            if (done) strayed = 2;
            for (threadIdx.x = 0; threadIdx.x < block; ++threadIdx.x)
                if (!fibers[threadIdx.x].done) advance(), done += fibers[threadIdx.x].done;
        }
    }
    return strayed;
}

#endif
