/* Four doubles in the compiler's own vector type, and code that is built both for AVX2 and for any processor. */
#ifndef EED_QUAD_H
#define EED_QUAD_H

#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define QUAD(address) (*(Quad *)(address))
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

#ifdef __x86_64__
#define WITH_AVX2 __attribute__((target("avx2,fma"))) static
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define WITH_AVX2 static
#define HAS_AVX2 0
#endif

INLINE double total(const Quad *parts) { return ((*parts)[0] + (*parts)[2]) + ((*parts)[1] + (*parts)[3]); }

#endif
