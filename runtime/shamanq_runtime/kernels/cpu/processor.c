#include "processor.h"

#ifdef __x86_64__
#include <cpuid.h>

static int has_all(unsigned found, unsigned wanted) { return (found & wanted) == wanted; }

/* A set needs its instructions, and a system that saves its registers. */
static int list_vector_kernels(const kernels **found) {
    enum { YMM_STATE = 0x06, ZMM_STATE = 0xe6 };
    unsigned a, b, c, d, state;
    int count = 0;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA | bit_F16C))
        return 0;
    __asm__("xgetbv" : "=a"(state), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2) || !has_all(state, YMM_STATE))
        return 0;
    if (has_all(state, ZMM_STATE) && has_all(b, bit_AVX512F | bit_AVX512BW)) {
        if (has_all(c, bit_AVX512VBMI | bit_AVX512VNNI)) found[count++] = &sq_avx512_vnni;
        found[count++] = &sq_avx512;
    }
    found[count++] = &sq_avx2;
    return count;
}
#elif defined(__aarch64__)
#ifdef __linux__
#include <sys/auxv.h>
#define HAS_DOTPROD (getauxval(AT_HWCAP) & 1 << 20) /* HWCAP_ASIMDDP, which old headers lack */
#elif defined(__ARM_FEATURE_DOTPROD)
#define HAS_DOTPROD 1
#else
#define HAS_DOTPROD 0
#endif

static int list_vector_kernels(const kernels **found) {
    int count = 0;
    if (HAS_DOTPROD) found[count++] = &sq_neon_dotprod;
    found[count++] = &sq_neon;
    return count;
}
#else
#define list_vector_kernels(found) 0
#endif

const kernels *supported_kernels(int index) {
    const kernels *found[4];
    int count = list_vector_kernels(found);
    found[count++] = &sq_portable;
    return index < count ? found[index] : NULL;
}

const char *sq_instruction_set(int32_t index) {
    const kernels *set = supported_kernels(index);
    return set ? set->name : NULL;
}
