/* The eight-lane vector in portable C, AVX2 and AVX-512, and the choice among them at run time. */
#include <string.h>

#include "layout.h"

#define NAMED(name) name##_portable
#define TARGET
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef struct {
    Pair a, b, c, d;
} Vector_portable;
static inline Vector_portable load_portable(const double *p) {
    const Pair *pairs = (const Pair *)p;
    return (Vector_portable){pairs[0], pairs[1], pairs[2], pairs[3]};
}
static inline void store_portable(double *p, Vector_portable v) {
    Pair *pairs = (Pair *)p;
    pairs[0] = v.a, pairs[1] = v.b, pairs[2] = v.c, pairs[3] = v.d;
}
static inline Vector_portable splat_portable(double s) {
    return (Vector_portable){{s, s}, {s, s}, {s, s}, {s, s}};
}
static inline Vector_portable fma_portable(Vector_portable u, Vector_portable v, Vector_portable w) {
    return (Vector_portable){u.a * v.a + w.a, u.b * v.b + w.b, u.c * v.c + w.c, u.d * v.d + w.d};
}
static inline Vector_portable gather_portable(const double *x, const int32_t *i) {
    return (Vector_portable){{x[i[0]], x[i[1]]}, {x[i[2]], x[i[3]]}, {x[i[4]], x[i[5]]}, {x[i[6]], x[i[7]]}};
}
#include "sweep_body.h"

#ifdef __x86_64__
#include <immintrin.h>

#define NAMED(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
typedef struct {
    __m256d low, high;
} Vector_avx2;
TARGET static inline Vector_avx2 load_avx2(const double *p) {
    return (Vector_avx2){_mm256_loadu_pd(p), _mm256_loadu_pd(p + 4)};
}
TARGET static inline void store_avx2(double *p, Vector_avx2 v) {
    _mm256_storeu_pd(p, v.low);
    _mm256_storeu_pd(p + 4, v.high);
}
TARGET static inline Vector_avx2 splat_avx2(double s) { return (Vector_avx2){_mm256_set1_pd(s), _mm256_set1_pd(s)}; }
TARGET static inline Vector_avx2 fma_avx2(Vector_avx2 u, Vector_avx2 v, Vector_avx2 w) {
    return (Vector_avx2){_mm256_fmadd_pd(u.low, v.low, w.low), _mm256_fmadd_pd(u.high, v.high, w.high)};
}
/* Plain loads: the gather instruction is microcoded on AMD and on Intel since its Downfall patch. */
TARGET static inline __m256d gather_four(const double *x, const int32_t *i) {
    return _mm256_set_pd(x[i[3]], x[i[2]], x[i[1]], x[i[0]]);
}
TARGET static inline Vector_avx2 gather_avx2(const double *x, const int32_t *i) {
    return (Vector_avx2){gather_four(x, i), gather_four(x, i + 4)};
}
#include "sweep_body.h"

#define NAMED(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx2,fma")))
typedef __m512d Vector_avx512;
#define load_avx512 _mm512_loadu_pd
#define store_avx512 _mm512_storeu_pd
#define splat_avx512 _mm512_set1_pd
#define fma_avx512 _mm512_fmadd_pd
TARGET static inline __m512d gather_avx512(const double *x, const int32_t *i) {
    return _mm512_insertf64x4(_mm512_castpd256_pd512(gather_four(x, i)), gather_four(x, i + 4), 1);
}
#include "sweep_body.h"
#endif

Sweep *sweep_named(const char *name) {
#ifdef __x86_64__
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (!strcmp(name, "avx512") && avx2 && __builtin_cpu_supports("avx512f")) return sweep_avx512;
    if (!strcmp(name, "avx2") && avx2) return sweep_avx2;
#endif
    return strcmp(name, "portable") ? NULL : sweep_portable;
}
