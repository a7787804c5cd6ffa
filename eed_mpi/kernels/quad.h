/* Doubles in the compiler's own vector types, and code that is built both for AVX2 and for any processor.
 * A file that defines WIDE first gets registers of eight, and is built for AVX-512 alone. */
#ifndef EED_QUAD_H
#define EED_QUAD_H

#include <stddef.h>
#include <stdint.h>

#ifndef __x86_64__
#define VECTORIZED static
#define HAS_VECTORS 0
#elif defined(WIDE)
#define VECTORIZED __attribute__((target("avx512f,fma"))) static
#define HAS_VECTORS 1
#define IN_REGISTER 8
#else
#define VECTORIZED __attribute__((target("avx2,fma"))) static
#define HAS_VECTORS (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#endif
#ifndef IN_REGISTER
#define IN_REGISTER 4
#endif

#define INLINE static inline __attribute__((always_inline))
#define QUAD(address) (*(Quad *)(address))
#define REGISTER(address) (*(Register *)(address))
typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Register __attribute__((vector_size(8 * IN_REGISTER), aligned(8), may_alias));

INLINE double total(const Quad *parts) { return ((*parts)[0] + (*parts)[2]) + ((*parts)[1] + (*parts)[3]); }

#endif
