// What passes between a kernel and the scheduler that runs its threads.
#pragma once

struct dim3 {
    unsigned x, y, z;
};

namespace mock {

constexpr unsigned most_threads = 1024;

struct Kernel {
    void (*run)(void** arguments);  // Runs threads until none is left to start.
    const unsigned* sizes;          // The bytes of each argument, and then 0.
};

struct Position {
    dim3 thread, block, threads, blocks;
    unsigned number;     // The running thread's, within its block.
    unsigned next, end;  // The threads that are still to be started.
    bool used_atomics;
};

#ifdef MOCK_THREADS
extern thread_local Position position;
#else
extern Position position;
#endif
extern unsigned long long mailbox[most_threads];  // For exchanges within a warp.
extern char dynamic_shared_memory[];

void wait_for_block();
void wait_for_warp();

inline unsigned volume(dim3 size) { return size.x * size.y * size.z; }

inline dim3 unravel(unsigned number, dim3 size) {
    if (number < size.x) return {number, 0, 0};
    return {number % size.x, number / size.x % size.y, number / size.x / size.y};
}

inline void become_thread(unsigned number) {
    position.number = number;
    position.thread = unravel(number, position.threads);
}

inline bool start_next_thread() {
    if (position.next == position.end) return false;
    become_thread(position.next++);
    return true;
}

}  // namespace mock
