// Runs CUDA kernels on the CPU. Each thread of a block is a fibre, which yields at a barrier.
//
// A fibre runs as far ahead as the barriers let it, so a missing one shows. Threads and blocks
// run forwards and backwards in turn, so a result that depends on their order shows too.

#define _XOPEN_SOURCE 700
#include <ucontext.h>

#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

namespace shim {

struct Fibre { ucontext_t context; bool is_done; char stack[1 << 15]; };
static std::vector<Fibre> fibres(1024);
static ucontext_t scheduler;
static std::function<void()> body;

static void run_fibre() {
    body();
    fibres[threadIdx.x].is_done = true;
}

// False if some threads end while others wait at a barrier.
static bool run_block(bool backwards) {
    for (unsigned k = 0; k < blockDim.x; k++) {
        Fibre& fibre = fibres[k];
        getcontext(&fibre.context);
        fibre.context.uc_stack.ss_sp = fibre.stack;
        fibre.context.uc_stack.ss_size = sizeof fibre.stack;
        fibre.context.uc_link = &scheduler;
        fibre.is_done = false;
        makecontext(&fibre.context, run_fibre, 0);
    }
    for (;;) {
        unsigned done = 0;
        for (unsigned k = 0; k < blockDim.x; k++) {
            threadIdx.x = backwards ? blockDim.x - 1 - k : k;
            swapcontext(&scheduler, &fibres[threadIdx.x].context);
            done += fibres[threadIdx.x].is_done;
        }
        if (done) return done == blockDim.x;
    }
}

// A type as NumPy spells it, with a star for a pointer.
template <class T> std::string spelling() {
    using Bare = std::remove_cv_t<std::remove_pointer_t<T>>;
    const char* kind = std::is_floating_point_v<Bare> ? "f" : std::is_signed_v<Bare> ? "i" : "u";
    return kind + std::to_string(sizeof(Bare)) + (std::is_pointer_v<T> ? "* " : " ");
}

template <class... T> const char* signature(void (*)(T...)) {
    static const std::string text = (spelling<T>() + ...);
    return text.c_str();
}

template <class... T, std::size_t... k>
void call(void (*kernel)(T...), void** arguments, std::index_sequence<k...>) {
    kernel(*static_cast<T*>(arguments[k])...);
}

template <class... T>
int launch(void (*kernel)(T...), unsigned blocks, unsigned threads, void** arguments) {
    static bool backwards;
    backwards = !backwards;
    gridDim.x = blocks, blockDim.x = threads;
    body = [=] { call(kernel, arguments, std::index_sequence_for<T...>()); };
    for (unsigned k = 0; k < blocks; k++) {
        blockIdx.x = backwards ? blocks - 1 - k : k;
        if (!run_block(backwards)) return 1;
    }
    return 0;
}

}  // namespace shim

static void __syncthreads() { swapcontext(&shim::fibres[threadIdx.x].context, &shim::scheduler); }
static void __threadfence() {}

static unsigned atomicInc(unsigned* address, unsigned limit) {
    return std::exchange(*address, *address >= limit ? 0 : *address + 1);
}

#define EXPORT(kernel) \
    extern "C" const char* signature_of_##kernel() { return shim::signature(kernel); } \
    extern "C" int launch_##kernel(unsigned blocks, unsigned threads, void** arguments) { \
        return shim::launch(kernel, blocks, threads, arguments); \
    }
