// Runs a launch on the calling thread, block after block.
//
// A block's threads run in a plain loop, each to its end. Only a thread that reaches a barrier
// keeps the stack that it is on, as a fibre, and the loop goes on from a new one. A kernel with no
// barrier therefore never switches between threads.
#include <stddef.h>
#include <sys/mman.h>
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "scheduler.h"

namespace mock {

Position position;
unsigned long long mailbox[most_threads];
alignas(16) char dynamic_shared_memory[48 << 10];

namespace {

enum Waiting { for_nothing, for_warp, for_block };
using Context = void* [5];

struct Fibre {
    Context context;
    Waiting waiting;
    unsigned thread;
    bool has_stack;
};

// A CUDA thread has at most 512 KiB of local memory.
constexpr size_t stack_bytes = 640 << 10;
Fibre fibres[most_threads], *current;
Context scheduler;
const Kernel* kernel;
void** arguments;

// GCC's own jumps save three words and no signal mask, so a switch takes nanoseconds.
[[gnu::noinline]] void jump(Context to) { __builtin_longjmp(to, 1); }

[[gnu::noinline]] void suspend(Waiting reason) {
    current->waiting = reason;
    current->thread = position.number;
    if (!__builtin_setjmp(current->context)) jump(scheduler);
}

void fibre_main() {
    for (;;) {
        kernel->run(arguments);
        suspend(for_nothing);
    }
}

[[gnu::noinline]] void start_on_new_stack() {
    static ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = mmap(nullptr, stack_bytes, PROT_READ | PROT_WRITE,
                                MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    // Stacks that all began at the same place in a page would evict each other from the cache.
    start.uc_stack.ss_size = stack_bytes - (current - fibres) % 64 * 320;
    makecontext(&start, fibre_main, 0);
    setcontext(&start);
}

[[gnu::noinline]] void resume(Fibre& fibre) {
    current = &fibre;
    if (__builtin_setjmp(scheduler)) return;
    if (fibre.has_stack) jump(fibre.context);
    fibre.has_stack = true;
    start_on_new_stack();
}

// Lets the threads that wait for `reason` run to their next barrier. Returns whether any did.
bool release(Waiting reason, unsigned count) {
    bool any = false;
    for (unsigned k = 0; k < count; ++k) {
        if (fibres[k].waiting != reason) continue;
        become_thread(fibres[k].thread);
        resume(fibres[k]);
        any = true;
    }
    return any;
}

void run_block(unsigned number) {
    position.block = unravel(number, position.blocks);
    position.next = 0;
    position.end = volume(position.threads);
    unsigned count = 0;
    while (position.next < position.end) resume(fibres[count++]);
    // Every thread has now ended or waits, so each barrier is complete. A warp's come first.
    while (release(for_warp, count) || release(for_block, count)) {}
}

// CuPy builds its kernels to flush subnormal numbers to zero.
struct FlushToZero {
#ifdef __SSE__
    const unsigned before = _mm_getcsr();
    FlushToZero() { _mm_setcsr(before | 0x8040); }
    ~FlushToZero() { _mm_setcsr(before); }
#endif
};

}  // namespace

void wait_for_block() { suspend(for_block); }
void wait_for_warp() { suspend(for_warp); }

}  // namespace mock

// Runs the `count` blocks in `order`, or all if that is null. Returns whether atomics were used.
extern "C" int mock_launch(const mock::Kernel* kernel, const dim3 shape[2], void** arguments,
                           const unsigned* order, unsigned count) {
    [[maybe_unused]] const mock::FlushToZero flushing;
    mock::kernel = kernel;
    mock::arguments = arguments;
    mock::position.blocks = shape[0];
    mock::position.threads = shape[1];
    mock::position.used_atomics = false;
    if (!order) count = mock::volume(shape[0]);
    for (unsigned k = 0; k < count; ++k) mock::run_block(order ? order[k] : k);
    return mock::position.used_atomics;
}

// CuPy makes these calls several times for each operation. In Python they would be counted as
// the host's time, and be far slower than CUDA's own.

extern "C" {
int mock_device;
int mock_cudaGetDevice(int* device) { return *device = mock_device, 0; }
int mock_cuCtxGetCurrent(long* context) { return *context = 1 + mock_device, 0; }
int mock_cudaStreamIsCapturing(void*, int* status) { return *status = 0; }
}
