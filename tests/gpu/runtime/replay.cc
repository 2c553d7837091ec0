// Runs the launches that arrive on standard input, with a host thread for each CUDA thread and a
// heap block for each array, so that the sanitizers judge every access. sanitizer.py sends them.
#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include <algorithm>
#include <atomic>
#include <vector>

#include "scheduler.h"

namespace mock {

thread_local Position position;
unsigned long long mailbox[most_threads];
alignas(16) char dynamic_shared_memory[48 << 10];

namespace {

using Bytes = std::vector<char>;

const Kernel* kernel;
std::vector<void*> arguments;
dim3 blocks, threads;
bool has_barriers;
pthread_barrier_t barrier, warp_barriers[32];
std::atomic<unsigned long> ended;

// A thread that has ended takes part in the barriers of the others, until all have ended.
void wait_for_end_of_block(unsigned block) {
    ended.fetch_add(1, std::memory_order_relaxed);
    for (bool all = false; !all;) {
        pthread_barrier_wait(&barrier);
        all = ended.load(std::memory_order_relaxed) == (block + 1ul) * volume(threads);
        pthread_barrier_wait(&barrier);
    }
}

void* thread_main(void* number) {
    position.blocks = blocks;
    position.threads = threads;
    for (unsigned block = 0; block < volume(blocks); ++block) {
        position.block = unravel(block, blocks);
        position.next = (unsigned long)number;
        position.end = position.next + 1;
        kernel->run(arguments.data());
        // With no barriers the blocks overlap, and a race between two of them is seen too.
        if (has_barriers) wait_for_end_of_block(block);
    }
    return nullptr;
}

void run() {
    ended = 0;
    pthread_barrier_init(&barrier, nullptr, volume(threads));
    const unsigned warps = (volume(threads) + 31) / 32;
    for (unsigned k = 0; k < warps; ++k)
        pthread_barrier_init(&warp_barriers[k], nullptr, std::min(32u, volume(threads) - 32 * k));
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 1 << 18);
    std::vector<pthread_t> team(volume(threads));
    for (size_t k = 0; k < team.size(); ++k)
        if (pthread_create(&team[k], &attributes, thread_main, (void*)k)) exit(3);
    for (pthread_t thread : team) pthread_join(thread, nullptr);
    pthread_barrier_destroy(&barrier);
    for (unsigned k = 0; k < warps; ++k) pthread_barrier_destroy(&warp_barriers[k]);
}

unsigned read_number() {
    unsigned number;
    if (!fread(&number, sizeof number, 1, stdin)) exit(0);
    return number;
}

Bytes read_bytes() {
    Bytes bytes(read_number());
    if (fread(bytes.data(), 1, bytes.size(), stdin) != bytes.size()) exit(2);
    return bytes;
}

void serve_one_launch() {
    void* library = dlopen(read_bytes().data(), RTLD_NOW);
    if (!library) fputs(dlerror(), stderr), exit(4);
    kernel = static_cast<const Kernel*>(dlsym(library, "mock_kernel"));
    blocks = {read_number(), read_number(), read_number()};
    threads = {read_number(), read_number(), read_number()};
    has_barriers = read_number();
    // The first regions are the arguments, and the rest are the arrays that they lead to.
    std::vector<Bytes> regions(read_number());
    for (Bytes& region : regions) region = read_bytes();
    for (unsigned pointers = read_number(); pointers; --pointers) {
        char* holder = regions[read_number()].data();
        char** pointer = reinterpret_cast<char**>(holder + read_number());
        char* target = regions[read_number()].data();
        *pointer = target + read_number();
    }
    arguments.clear();
    for (Bytes& region : regions) arguments.push_back(region.data());
    run();
    for (Bytes& region : regions) fwrite(region.data(), 1, region.size(), stdout);
    fflush(stdout);
}

}  // namespace

void wait_for_block() {
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
}

// Every lane must come, as the kernels' exchanges name the whole warp.
void wait_for_warp() { pthread_barrier_wait(&warp_barriers[position.number / 32]); }

}  // namespace mock

int main() {
    for (;;) mock::serve_one_launch();
}
